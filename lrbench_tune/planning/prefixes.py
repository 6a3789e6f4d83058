"""Policies whose rates agree up to a step are trained once to there, and branch from that checkpoint.

Equal rates on equal seeds give equal states, so the results are those of separate runs.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from lrbench_tune.planning.plan import Ahead, Plan, T, Trial
from lrbench_tune.policies.decaying import FIX
from lrbench_tune.results.record import Record

_LEAST_SHARE = 0.05  # of the run; a shorter prefix saves less than its checkpoint and the wait for it cost


class _Fork(NamedTuple):
    """Trials that can all start from step `step` of the trial `parent`."""

    trials: list[Trial]
    step: int = 0
    parent: str | None = None


def sharing_prefixes(plan: Plan[T]) -> Plan[T]:
    """Follow the plan, with the common beginnings in each of its batches trained once."""
    asked: set[str] = set()
    reply: Any = None
    while True:
        try:
            batch = plan.send(reply)
        except StopIteration as end:
            outcome: T = end.value
            return outcome
        new = {trial.key: trial for trial in batch if trial.key not in asked}
        asked.update(new)
        if isinstance(batch, Ahead):
            reply = yield batch
        else:
            reply = yield from _train_as_tree(batch, [trial for trial in new.values() if _can_share(trial)])


def _train_as_tree(batch: Sequence[Trial], sharing: list[Trial]) -> Plan[list[Record]]:
    shared = {trial.key for trial in sharing}
    leaves = [trial for trial in batch if trial.key not in shared]
    forks = [_Fork(alike) for alike in _grouped(sharing, lambda trial: replace(trial, policy=FIX(0)))]
    order = {trial.key: index for index, trial in enumerate(batch)}
    records: dict[str, Record] = {}
    trunk_steps: dict[str, int] = defaultdict(int)
    while leaves or forks:
        trunks: list[tuple[Trial, list[Trial]]] = []
        for fork in forks:
            for members, end in _branches(fork):
                if len(members) == 1:
                    leaves.append(replace(members[0], parent=fork.parent))
                else:
                    trunks.append(
                        (replace(members[0], role="partial", until=end, snapshot_at=end, parent=fork.parent), members)
                    )
        trained = yield [*(trunk for trunk, _ in trunks), *sorted(leaves, key=lambda trial: order[trial.key])]
        records.update((record.key, record) for record in trained)
        for trunk, members in trunks:
            trunk_steps[members[0].key] += records[trunk.key].steps_trained
        leaves, forks = [], [_Fork(members, trunk.until or 0, trunk.key) for trunk, members in trunks]
    # The plan never hears of the trunks, so their cost reaches its budget by way of one branch each.
    found = (records[trial.key] for trial in batch)
    return [replace(record, steps_trained=record.steps_trained + trunk_steps[record.key]) for record in found]


def _branches(fork: _Fork) -> Iterator[tuple[list[Trial], int]]:
    """The fork's trials in groups that are worth a trunk, each with the step at which it parts; and singly."""
    steps = fork.trials[0].steps or 1
    worthwhile = fork.step + math.ceil(_LEAST_SHARE * steps)
    groups = [(fork.trials, fork.step)]
    while groups:
        trials, step = groups.pop()
        while len(trials) > 1 and step < steps - 1 and len({trial.policy.lr(step, steps) for trial in trials}) == 1:
            step += 1
        if len(trials) == 1 or step >= worthwhile:
            yield trials, step
        elif step == steps - 1:
            yield from (([trial], step) for trial in trials)
        else:
            groups += [(alike, step + 1) for alike in _parted_at(step, steps, trials)]


def _parted_at(step: int, steps: int, trials: Iterable[Trial]) -> list[list[Trial]]:
    return _grouped(trials, lambda trial: trial.policy.lr(step, steps))


def _can_share(trial: Trial) -> bool:
    """Not if its rates or its end are decided as it runs, or if it has a place in a tree already."""
    return not (trial.plateau or trial.role == "race" or trial.until or trial.parent or trial.snapshot_at)


def _grouped(trials: Iterable[Trial], key: Callable[[Trial], Hashable]) -> list[list[Trial]]:
    groups = defaultdict(list)
    for trial in trials:
        groups[key(trial)].append(trial)
    return list(groups.values())
