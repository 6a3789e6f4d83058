"""Plans: workflows written as generators that yield trials and receive their records.

A plan must depend on those records alone. Running it again over the stored records then retraces it
exactly, and that is how a run resumes.
"""

import hashlib
import json
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.results.record import Record, Role, Status

T = TypeVar("T")


@dataclass(frozen=True)
class Trial(RunSettings):
    """One run, or part of one. It ends at step `until`, if given; a race also ends at its target.

    It leaves a snapshot at step `snapshot_at`, which a trial of the next batch can name as its `parent`
    and start from, provided that their policies agree up to there.
    """

    role: Role = "full"
    until: int | None = None
    snapshot_at: int | None = None
    parent: str | None = None
    own_schedule: bool | None = None  # then `policy` is unused, and without `steps` it is a full run
    setting: str | None = None  # in a comparison, whose trial it is
    scored_by: str | None = None  # in place of the task's metric
    reach: float | None = None  # the share of a run, and the `seconds` of training, after which a probe is ended
    seconds: float | None = None
    must_end: bool | None = None  # then it does not go on to measure a length that cannot be counted

    @cached_property
    def key(self) -> str:
        """Equal for trials with equal results. A parent saves steps, but changes nothing."""
        identity = {name: value for name, value in self.to_config().items() if name != "parent"}
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]

    def record(self, status: Status, **outcome: Any) -> Record:
        """The optimizer is left empty if it is the task's own."""
        asked = Record(self.key, self.policy, self.steps or 0, self.seed, str(self.optimizer or ""), self.role, status)
        return replace(asked, setting=self.setting or "", **outcome)


class Ahead(tuple[Trial, ...]):
    """Trials that the plan will ask for later. Yielding them does not wait; idle workers may take them."""


Plan = Generator[Sequence[Trial], list[Record], T]


def recording(plan: Plan[T], records: list[Record]) -> Plan[T]:
    """Follow the plan, and add the records that it receives to that list."""
    reply: Any = None
    while True:
        try:
            asked = plan.send(reply)
        except StopIteration as end:
            outcome: T = end.value
            return outcome
        reply = yield asked
        records += reply


class Agenda(Generic[T]):
    """Steps a plan, and hands out the trials for which there is no record yet."""

    outcome: T

    def __init__(self, plan: Plan[T], stored: dict[str, Record], on_batch: Callable[[Sequence[Trial]], None]) -> None:
        self._plan, self.stored, self._on_batch = plan, stored, on_batch
        self._queue: deque[Trial] = deque()
        self._ahead: deque[Trial] = deque()
        self._batch: Sequence[Trial] = ()
        self._missing: set[str] = set()
        self._started: set[str] = set()
        self.records: dict[str, Record] = {}  # those the plan has received, in its own order
        self.finished = False
        self._advance(None)

    def next_trial(self) -> Trial | None:
        for queue in (self._queue, self._ahead):
            while queue:
                trial = queue.popleft()
                if trial.key not in self._started and trial.key not in self.stored:
                    self._started.add(trial.key)
                    return trial
        return None

    def add(self, record: Record) -> None:
        self.stored[record.key] = record
        self._missing.discard(record.key)
        if not self._missing and not self.finished:
            self._advance(self._reply())

    def give_up(self, error: str) -> set[str]:
        """Step the plan to its end as if every trial from now on failed. Returns their keys."""
        dropped: set[str] = set()
        while not self.finished:
            for trial in [each for each in self._batch if each.key in self._missing]:
                dropped.add(trial.key)
                self.add(trial.record("failed", error=error))
        return dropped

    def _reply(self) -> list[Record]:
        records = [self.stored[trial.key] for trial in self._batch]
        self.records.update((record.key, record) for record in records)
        return records

    def _advance(self, reply: Any) -> None:
        while True:
            try:
                batch = self._plan.send(reply)
            except StopIteration as end:
                self.outcome, self.finished = end.value, True
                return
            if isinstance(batch, Ahead):
                self._ahead += batch
                reply = []
                continue
            self._batch, self._missing = (batch, {trial.key for trial in batch if trial.key not in self.stored})
            if self._missing:
                # Longest first, so that the workers finish together.
                self._queue = deque(sorted(batch, key=lambda trial: -(trial.until or trial.steps or 0)))
                self._on_batch(batch)
                return
            reply = self._reply()
