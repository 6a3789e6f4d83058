"""Ranking policies over their seeds, with differences inside the noise shown as ties."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lrbench_tune.errors import InputError, unknown
from lrbench_tune.metrics import Metric, as_metric, binomial_variance
from lrbench_tune.policies import Policy, Recipe
from lrbench_tune.policies.optimizers import OPTIMIZERS, kind_of
from lrbench_tune.policies.recipe import recipe_of
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record, Status

TIE_WIDTH = 2  # in standard errors of the difference
_ENOUGH_REPEATS = 4
_SHARE_ON_TARGET = 3 / 4  # demanding all seeds would punish a policy for every further one


@dataclass(frozen=True)
class Entry:
    """One row of a ranking: a policy, optimizer and run length, over all its seeds.

    `metrics` are means over seeds; `spread`, standard deviations.
    Tied entries share a `rank`. One that diverged, failed or lacks the metric has none, and comes last.
    `error` is the standard error of the ranked metric, where the noise is known.
    """

    policy: Policy
    optimizer: str
    steps: int
    status: Status
    metrics: Mapping[str, float]
    spread: Mapping[str, float]
    records: tuple[Record, ...] = field(repr=False)
    rank: int | None = None
    tied: bool = False
    error: float | None = None
    keeps_optimizer: bool = field(default=False, repr=False)  # whether `optimizer` is known to be the task's own
    settings: Mapping[str, str] = field(default_factory=dict, repr=False)  # in a comparison

    @property
    def setting(self) -> str:
        return self.records[0].setting

    @property
    def recipe(self) -> Recipe:
        """The policy, with the optimizer unless that is the task's own."""
        is_named = not self.keeps_optimizer and kind_of(self.optimizer).name in OPTIMIZERS
        return recipe_of(self.optimizer if is_named else None, self.policy)

    @property
    def seeds(self) -> list[int]:
        """The seed of each of its `records`."""
        return [record.seed for record in self.records]

    def to_dict(self) -> dict[str, Any]:
        """Return the entry as `--json` prints it."""
        names = ("rank", "tied", "optimizer", "steps", "status", "seeds", "metrics", "spread", "error")
        texts = {"policy": str(self.policy), "recipe": str(self.recipe)}
        return (
            texts
            | {name: getattr(self, name) for name in names}
            | ({"settings": dict(self.settings)} if self.settings else {})
        )


@dataclass(frozen=True)
class Board:
    """One task's ranking at one step budget. `published` marks the paper's figures."""

    task: TaskProfile
    by: str
    entries: Sequence[Entry]
    published: bool = False

    def to_dict(self) -> dict[str, Any]:
        ranking = [entry.to_dict() for entry in self.entries]
        return {"task": self.task.to_dict(), "by": self.by, "published": self.published, "ranking": ranking}


def rank_records(
    records: Iterable[Record], by: str | Metric, examples: int | None = None, goal: Metric | None = None
) -> list[Entry]:
    """Group records over their seeds into entries, and return those best first.

    With the number of validation `examples`, accuracies have a noise even from one seed. The task's `goal` gives a
    direction to the names that derive from its own.
    """
    by_seed: dict[tuple[Policy, str, int, str], dict[int, Record]] = defaultdict(dict)
    for record in records:
        seeds = by_seed[record.policy, record.optimizer, record.steps, record.setting]
        # Training a seed again is no new evidence, and a crash says nothing about the policy.
        if record.seed not in seeds or record.status != "failed":
            seeds[record.seed] = record
    entries = [_entry([seeds[seed] for seed in sorted(seeds)]) for seeds in by_seed.values()]
    known = {name: None for entry in entries for name in entry.metrics}
    name = by.name if isinstance(by, Metric) else by
    if known and name not in known and name != "steps_to_target":
        raise InputError(unknown("metric", name, known))
    metric = goal.beside(by) if goal else as_metric(by)

    def order(entry: Entry) -> tuple[float, float]:
        return -metric.merit(entry.metrics[name]), entry.metrics.get("loss", 0)

    ranked = sorted((entry for entry in entries if name in entry.metrics), key=order)
    unranked = [entry for entry in entries if name not in entry.metrics]
    return _with_ties(_with_errors(ranked, metric, examples), metric) + sorted(unranked, key=lambda e: not e.metrics)


def difference(first: Entry, second: Entry, by: Metric) -> tuple[float, float | None]:
    """Return how much better the first entry is, and the standard error of that where it is known."""
    gain = by.merit(first.metrics[by.name]) - by.merit(second.metrics[by.name])
    return gain, None if first.error is None or second.error is None else math.hypot(first.error, second.error)


def _entry(records: Sequence[Record]) -> Entry:
    records = [record for record in records if record.status != "failed"] or records
    worst = next((record for record in records if not record.trained), records[0])
    values = _values_by_metric(records) if worst.trained else {}
    means = {name: statistics.fmean(seen) for name, seen in values.items()}
    spread = {
        name: math.dist(seen, [means[name]] * len(seen)) / math.sqrt(len(seen) - 1)
        for name, seen in values.items()
        if len(seen) > 1
    }
    return Entry(worst.policy, worst.optimizer, worst.steps, worst.status, means, spread, tuple(records))


def _values_by_metric(records: Sequence[Record]) -> dict[str, list[float]]:
    """Collect the metrics that all seeds have. If only a few missed the target, those count with all their steps."""
    shared = [name for name in records[0].metrics if all(name in record.metrics for record in records)]
    values = {name: [record.metrics[name] for record in records] for name in shared}
    if sum(record.on_target for record in records) >= _SHARE_ON_TARGET * len(records):
        values["steps_to_target"] = [record.metrics.get("steps_to_target", record.steps) for record in records]
    return values


def _with_errors(entries: Sequence[Entry], metric: Metric, examples: int | None) -> list[Entry]:
    """Give each entry the standard error of its mean.

    A few seeds estimate a spread poorly. So none is trusted to be below the typical one, nor, while there are hardly
    any repeats, below the binomial noise of the validation set.
    """
    by = metric.name
    variances = [entry.spread[by] ** 2 for entry in entries if by in entry.spread]
    typical = [statistics.median(variances)] if variances else []
    few_repeats = sum(len(entry.records) - 1 for entry in entries) < _ENOUGH_REPEATS

    def error(entry: Entry) -> float | None:
        estimates = [*typical, *([entry.spread[by] ** 2] if by in entry.spread else [])]
        if examples and metric.fraction:
            estimates += [binomial_variance(entry.metrics[by], examples) if few_repeats else 0, examples**-2]
        return math.sqrt(max(estimates) / len(entry.records)) if estimates else None

    return [replace(entry, error=error(entry)) for entry in entries]


def _with_ties(entries: Sequence[Entry], by: Metric) -> list[Entry]:
    """Assign ranks. Each entry is compared with its group's leader, so small gaps cannot chain into one long tie."""
    groups: list[list[Entry]] = []
    for entry in entries:
        gain, error = difference(groups[-1][0], entry, by) if groups else (math.inf, None)
        if gain > TIE_WIDTH * (error or 0):
            groups.append([])
        groups[-1].append(entry)
    placed: list[Entry] = []
    for group in groups:
        rank = len(placed) + 1
        placed += [replace(entry, rank=rank, tied=len(group) > 1) for entry in group]
    return placed
