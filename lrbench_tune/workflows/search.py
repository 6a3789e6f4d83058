"""The main job: the best policy for a task, within a budget."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

from lrbench_tune.errors import InputError, check_number
from lrbench_tune.policies import Policy, parse_policy
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.ranking import rank_records
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.training.task import Task
from lrbench_tune.tuning.plan import Ahead, Plan, Trial, together
from lrbench_tune.tuning.space import Space
from lrbench_tune.workflows.execution import examine, start
from lrbench_tune.workflows.screening import Limits, Screening
from lrbench_tune.workflows.workflow import Options, Workflow, fitted, optimizer_choices

_MOST_RUNS = 10_000


def search(
    task: Task,
    *,
    budget: float = 6,
    baseline: Policy | str | None = None,
    seed: int = 0,
    space: Space | None = None,
    optimizers: Iterable[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the best learning-rate policy for the task, choosing on its validation data.

    Args:
        budget: In full runs. It covers every step trained, the baseline's too, and is never exceeded.
        baseline: The policy in use now. It is trained in full, and the result states the gain over it.
        space: One of `search_spaces`, to keep the search to its functions and range of peaks.
        optimizers: Names of optimizers to search with, in place of the task's. They share the budget.
    """
    if space is not None and not isinstance(space, Space):
        raise InputError("space must be a family from search_spaces, such as cyclic(). To train a list, use run.")
    baseline = None if baseline is None else parse_policy(baseline)
    profile = examine(task)
    workflow = Search(
        task=profile,
        budget=budget,
        baseline=None if baseline is None else fitted(baseline, profile),
        seed=seed,
        limits=space and {"functions": space.functions, "lr_range": space.lr_range, "warmup": space.warmup},
        optimizers=optimizer_choices(optimizers),
    )
    return start(task, workflow, options)


@dataclass(frozen=True, kw_only=True)
class Search(Workflow, name="search"):
    budget: float
    limits: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("budget", self.budget, above=0)
        least = len(self.optimizers) + bool(self.baseline)
        if not least <= self.budget <= _MOST_RUNS:
            raise InputError(
                f"The budget counts full runs, and must lie from {least} to {_MOST_RUNS:,} here: one for each "
                f"optimizer's finalist, and one for a baseline. Got {self.budget:g}; 6 is a good start."
            )

    @property
    def most_steps(self) -> int:
        return math.floor(self.budget * self.task.steps)

    def plan(self) -> Plan[Findings]:
        full = self.task.steps
        baseline = [Trial(parse_policy(self.baseline), full, self.seed)] if self.baseline else []
        yield Ahead(baseline)
        free_runs = self.budget - len(baseline)
        repeats = int(free_runs / len(self.optimizers) // 10) * 3
        share = (self.most_steps - (len(baseline) + repeats) * full) // len(self.optimizers)
        limits = Limits(**self.limits) if self.limits else None
        screenings = [Screening(self.task, optimizer, self.seed, share, limits) for optimizer in self.optimizers]
        ranges = yield from together(screening.plan() for screening in screenings)
        finalists = [trial for screening in screenings for trial in screening.finalists]
        records = yield [*finalists, *baseline]
        yield self._repeats(dict(zip(finalists, records, strict=False)), baseline, repeats)
        notes = ["The budget left no room for a range test. 6 runs is a good start."] * (share - full < 48)
        return Findings(ranges=tuple(filter(None, ranges)), notes=tuple(notes))

    def _repeats(self, finalists: Mapping[Trial, Record], baseline: list[Trial], runs: int) -> list[Trial]:
        """Further seeds for the three leaders, or for two and the baseline: one run does not rank them."""
        trial_of = {record.key: trial for trial, record in finalists.items()}
        leaders = [trial_of[e.records[0].key] for e in rank_records(finalists.values(), self.by) if e.rank]
        chosen = list(dict.fromkeys([*baseline, *leaders]))[:3]
        return [replace(trial, seed=self.seed + 1 + repeat) for repeat in range(runs // 3) for trial in chosen]
