"""Replies to the hook, which asks where its settings do not say what to do. hook/_lrbench_asking.py has its side."""

import copy
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lrbench_tune.scripts.facts.groups import plans_so_far
from lrbench_tune.scripts.hook._lrbench_asking import ANSWERS
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.trace import Event, Trace


class Answerer:
    """Gives plans to the parameter groups that the `rate_table` has none for, from the trace so far."""

    def __init__(self, folder: Path, rate_table: RateTable) -> None:
        self.folder, self.rate_table = folder, rate_table
        self._answered: set[str] = set()

    def answer(self, trace: Trace) -> None:
        """Reply to each new question in the trace, by a line in the file of answers."""
        for event in trace.events.pop("asks", ()):
            if event["asks"] not in self._answered:
                self._answered.add(event["asks"])
                with (self.folder / ANSWERS).open("a") as answers:
                    answers.write(f"{json.dumps({event['asks']: self.reply(trace, event)})}\n")

    def reply(self, trace: Trace, event: Event) -> dict[str, Any]:
        """Return the groups' plans for a rank that is waiting, just before the update that the event describes."""
        rank, rate_table = copy.deepcopy(trace.ranks[event["rank"]]), self.rate_table
        rank.step(0, 0, event["stepping"])
        length = rate_table.layout.length if rate_table.layout else rate_table.steps
        found = map(rate_table.resumed, plans_so_far(rank, length))
        known = [plan for plan in rate_table.plans.values() if plan.height]
        return {"groups": {plan.name: asdict(plan) for plan in (*found, *known)}}
