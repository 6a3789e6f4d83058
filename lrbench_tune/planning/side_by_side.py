"""Running one plan for each of several settings, as one plan."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from lrbench_tune.planning.plan import Ahead, Plan, T, Trial


def side_by_side(plans: Mapping[str, Plan[T]]) -> Plan[dict[str, T]]:
    """Follow all the plans at once: their batches are trained together, each trial marked with its setting."""
    outcomes: dict[str, T] = {}
    replies: dict[str, Any] = dict.fromkeys(plans)
    while replies:
        batches: dict[str, Sequence[Trial]] = {}
        for name, reply in replies.items():
            try:
                batches[name] = yield from _next_batch(name, plans[name], reply)
            except _Ended as end:
                outcomes[name] = end.args[0]
        records = iter((yield [trial for batch in batches.values() for trial in batch]))
        replies = {name: [next(records) for _ in batch] for name, batch in batches.items()}
    return {name: outcomes[name] for name in plans}


class _Ended(Exception):
    """StopIteration cannot leave a generator."""


def _next_batch(name: str, plan: Plan[Any], reply: Any) -> Plan[Sequence[Trial]]:
    """What does not wait is passed on at once."""
    while True:
        try:
            asked = plan.send(reply)
        except StopIteration as end:
            raise _Ended(end.value) from None
        marked = [replace(trial, setting=name) for trial in asked]
        if not isinstance(asked, Ahead):
            return marked
        reply = yield Ahead(marked)
