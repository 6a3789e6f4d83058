"""A Tune searcher that follows a plan, so that a whole workflow is one experiment on one set of actors."""

import json
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ray.tune.search import Searcher

from lrbench_tune.errors import StorageError
from lrbench_tune.planning.plan import Agenda, Trial
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record

RESTARTS_WITHOUT_PROGRESS = 3
_KEPT_DYING = "Its worker kept dying, as when it runs out of memory. --verbose shows what Ray knows."


class Listener(Protocol):
    """Is told of the trials' progress, messages and records."""

    def on_steps(self, trial: Trial, steps_trained: int) -> None: ...

    def on_news(self, text: str) -> None: ...

    def on_record(self, record: Record, is_essential: bool) -> None: ...


@dataclass
class _Attempts:
    trial: Trial
    furthest: int = 0
    crashes: int = 0  # since it last got further than before


class PlanSearcher(Searcher):
    """Suggests the agenda's trials, and gives it their records.

    A trial whose worker dies is suggested again, and finds its checkpoint in the run folder. Tune's own
    retries would count every pre-emption against it, and give up if the worker died while idle.
    """

    def __init__(self, agenda: Agenda[Any], profile: Callable[[str | None], TaskProfile], listener: Listener) -> None:
        """`profile` gives what is known of the workload, or of that setting's, by now."""
        super().__init__()
        self._agenda, self._profile, self._listener = agenda, profile, listener
        self._running: dict[str, _Attempts] = {}
        self._crashed: deque[_Attempts] = deque()
        self._ended: deque[tuple[str, dict[str, Any]]] = deque()

    def suggest(self, trial_id: str) -> Any:
        # Tune swallows what on_trial_complete raises, so the records are stored from here.
        self.store_ended()
        if self._agenda.finished:
            return Searcher.FINISHED
        if self._crashed:
            attempts = self._crashed.popleft()
        elif trial := self._agenda.next_trial():
            attempts = _Attempts(trial)
        else:
            return None
        self._running[trial_id] = attempts
        return attempts.trial.to_config() | {"profile": json.dumps(self._profile(attempts.trial.setting).to_dict())}

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        attempts = self._running[trial_id]
        if result["steps_trained"] > attempts.furthest:
            attempts.furthest, attempts.crashes = result["steps_trained"], 0
        self._listener.on_steps(attempts.trial, result["steps_trained"])
        for line in result.get("news", "").splitlines():
            self._listener.on_news(line)

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        self._ended.append((trial_id, result or {}))

    def store_ended(self) -> None:
        """Hand the ended trials' records to the listener and the agenda, and queue crashed trials again."""
        while self._ended:
            trial_id, result = self._ended.popleft()
            attempts = self._running.pop(trial_id)
            if "storage_error" in result:
                raise StorageError(result["storage_error"])
            if "record" in result:
                record = Record.from_dict(json.loads(result["record"]))
            elif attempts.crashes < RESTARTS_WITHOUT_PROGRESS:
                attempts.crashes += 1
                self._crashed.append(attempts)
                continue
            else:
                optimizer = str(attempts.trial.optimizer or self._profile(attempts.trial.setting).optimizer)
                record = attempts.trial.record("failed", optimizer=optimizer, error=_KEPT_DYING)
            self._listener.on_record(record, is_essential=bool(attempts.trial.own_schedule))
            self._agenda.add(record)
