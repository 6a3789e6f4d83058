"""The winner's lead over the baseline, and a 95% interval for it. docs/gains.md explains the method."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal, NamedTuple

from lrbench_tune.metrics import Metric, binomial_variance
from lrbench_tune.results.ranking import Entry, difference
from lrbench_tune.results.record import Record

Conclusion = Literal[
    "better", "not distinguishable", "keep yours", "unmeasured", "challengers failed", "predicted", "no signal"
]

_ENOUGH_SEEDS = 3
# With fewer, a run's seed noise is inferred. Another seed moves a comparison about as much as drawing this many
# examples anew; and a run that lags behind, or that still moves late, by these shares of that. benchmarks/gains.py
# checks them.
_EXAMPLES_LIKE_A_SEED, _SHARE_OF_LAG, _SHARE_OF_DRIFT = 600, 0.05, 0.15


@dataclass(frozen=True)
class Gain:
    """How much better the best policy is than the baseline; positive is better, for losses too.

    Attributes:
        value: The difference between their means, over the seeds that both were trained on.
        error: Its standard error.
        low: With `high`, a 95% interval for the gain on fresh seeds and fresh data. None if none can be had.
        covers_data: Whether the interval allows for the choice of examples, or for seed noise alone.
    """

    metric: str
    value: float
    error: float | None
    low: float | None = None
    high: float | None = None
    covers_data: bool = False

    @property
    def conclusion(self) -> Conclusion:
        """The verdict: "better" if the interval lies above 0, "keep yours" if it lies at or below 0, and otherwise
        "not distinguishable". A positive gain without an interval is "unmeasured".
        """
        if self.low is None or self.high is None:
            return "unmeasured" if self.value > 0 else "not distinguishable"
        if self.low > 0:
            return "better"
        return "keep yours" if self.high <= 0 else "not distinguishable"


class _Noise(NamedTuple):
    variance: float
    freedom: float = math.inf  # the degrees of freedom of that estimate


def on_shared_seeds(first: Entry, second: Entry, metric: str) -> tuple[Entry, Entry]:
    """Return both entries with their means over the seeds that they share, if any. Spreads keep all seeds."""
    seeds = set(first.seeds) & set(second.seeds)
    if not seeds or metric == "steps_to_target":
        return first, second

    def restricted(entry: Entry) -> Entry:
        mean = statistics.fmean(record.metrics[metric] for record in entry.records if record.seed in seeds)
        return replace(entry, metrics={**entry.metrics, metric: mean})

    return restricted(first), restricted(second)


def _counts(first: Entry, second: Entry, metric: Metric) -> tuple[int, int]:
    """Return the number of runs in each of the means that `on_shared_seeds` gives."""
    shared = len(set(first.seeds) & set(second.seeds)) if metric.name != "steps_to_target" else 0
    return shared or len(first.records), shared or len(second.records)


def gain_of(
    winner: Entry, baseline: Entry, rivals: Sequence[Entry], metric: Metric, examples: int | None, is_confirmed: bool
) -> Gain:
    """Return the winner's gain over the baseline, with an interval that allows for having picked the best.

    `rivals` are the entries that it was picked from: on these examples, and unless confirmed on these seeds.
    """
    value, error = difference(*on_shared_seeds(winner, baseline, metric.name), metric)
    data = _data_noise(winner, baseline, metric, examples)
    if winner.records == baseline.records:
        return Gain(metric.name, 0.0, error, 0.0, 0.0, covers_data=True)
    seeds = _seed_noise(winner, baseline, metric, examples)
    if seeds is None:
        return Gain(metric.name, value, error)
    error, margin = _wider_interval([*seeds, *([data] if data else [])], _lag_noise(winner, baseline, value))

    def error_against(rival: Entry) -> float:
        """They share a seed, so what is left of its noise shows in the examples."""
        data = _data_noise(winner, rival, metric, examples)
        if data:
            return math.sqrt(data.variance)
        return 0 if is_confirmed else error

    bias = _selection_bias([(difference(winner, rival, metric)[0], error_against(rival)) for rival in rivals])
    return Gain(metric.name, value, error, value - bias - margin, value + margin - min(bias, margin), data is not None)


def gain_among(
    first: Entry, second: Entry, entries: Sequence[Entry], metric: Metric, examples: int | None, other_error: float
) -> Gain:
    """Return the gain between two of several settings, with pooled seed variance and Bonferroni's correction."""
    value, _ = difference(*on_shared_seeds(first, second, metric.name), metric)
    if first.records == second.records:
        return Gain(metric.name, 0.0, 0.0, 0.0, 0.0, covers_data=True)
    repeated = [entry for entry in (first, second) if metric.name in entry.spread]
    if sum(len(entry.records) - 1 for entry in repeated) < _ENOUGH_SEEDS + 1:
        repeated = [entry for entry in entries if metric.name in entry.spread]
    freedom = sum(len(entry.records) - 1 for entry in repeated)
    if not freedom:
        return Gain(metric.name, value, None)
    pooled = sum((len(entry.records) - 1) * entry.spread[metric.name] ** 2 for entry in repeated) / freedom
    pooled = max(pooled, min(_resolution(entry, metric.name) for entry in (first, second)) ** 2 / 12)
    seeds = _Noise(pooled * sum(1 / each for each in _counts(first, second, metric)), freedom)
    data = _data_noise(first, second, metric, examples)
    noises = [seeds, _Noise(other_error**2), *([data] if data else [])]
    error, margin = _wider_interval(noises, _lag_noise(first, second, value), comparisons=max(1, len(entries) - 1))
    return Gain(metric.name, value, error, value - margin, value + margin, data is not None)


def _data_noise(first: Entry, second: Entry, metric: Metric, examples: int | None) -> _Noise | None:
    """Estimate the variance from the choice of examples. Both were scored on the same, so it is paired."""
    slices = [[record.slices.get(metric.curve_name, ()) for record in entry.records] for entry in (first, second)]
    counts = {len(values) for runs in slices for values in runs}
    count = counts.pop() if len(counts) == 1 else 0
    if count > 1:
        ours, theirs = (map(statistics.fmean, zip(*runs, strict=True)) for runs in slices)
        variance = statistics.variance(a - b for a, b in zip(ours, theirs, strict=True)) / count
        return _Noise(max(variance, examples**-2 if examples and metric.fraction else 0), count - 1)
    if examples and metric.fraction:
        return _Noise(sum(binomial_variance(entry.metrics[metric.name], examples) for entry in (first, second)))
    return None


def _seed_noise(first: Entry, second: Entry, metric: Metric, examples: int | None) -> list[_Noise] | None:
    """Estimate the seed variance of each mean. With too few seeds, infer it from the examples or the other entry."""
    entries, counts = (first, second), _counts(first, second, metric)
    least = min(_resolution(entry, metric.name) for entry in entries) ** 2 / 12  # seeds that tie may differ by that
    repeated = [entry for entry in entries if metric.name in entry.spread]
    variances = [max(least, entry.spread[metric.name] ** 2, _late_variance(entry, metric)) for entry in repeated]
    measured = [_Noise(each, len(entry.records) - 1) for each, entry in zip(variances, repeated, strict=True)]
    data = _data_noise(first, second, metric, examples)
    if not data:
        if len(measured) == 1:
            variance, freedom = measured[0]
            return [_Noise(variance * sum(1 / count for count in counts), freedom)]
        return [
            _Noise(each.variance / count, each.freedom) for each, count in zip(measured, counts, strict=False)
        ] or None
    noises, lead = [], difference(first, second, metric)[0]
    for entry, count, lag in zip(entries, counts, (-lead, lead), strict=True):
        seeds, variance = len(entry.records), entry.spread.get(metric.name, 0) ** 2
        inferred = data.variance * (examples or _EXAMPLES_LIKE_A_SEED) / _EXAMPLES_LIKE_A_SEED / 2
        inferred += (_SHARE_OF_LAG * max(0, lag)) ** 2 + (_SHARE_OF_DRIFT * _late_drift(entry.records[0], metric)) ** 2
        is_measured = seeds >= _ENOUGH_SEEDS
        noises.append(_Noise(variance / count, seeds - 1) if is_measured else _Noise(max(variance, inferred) / count))
    return noises


def _lag_noise(first: Entry, second: Entry, lead: float) -> _Noise:
    """Return the least variance assumed of the trailing entry until it has enough seeds: two may agree by chance."""
    count = len((second if lead > 0 else first).records)
    return _Noise(0 if count >= _ENOUGH_SEEDS else (_SHARE_OF_LAG * lead) ** 2 / count)


def _resolution(entry: Entry, name: str) -> float:
    """Return the metric's resolution: a race is evaluated at most ten times, and a script prints few decimals."""
    if name == "steps_to_target":
        return entry.steps / 10
    return min(10.0 ** int(Decimal(repr(float(r.metrics[name]))).as_tuple().exponent) for r in entry.records)


def _late_variance(entry: Entry, metric: Metric) -> float:
    """Return a floor for the variance of two seeds, which may end alike by chance.

    Their spread counts as at least half that of their last three evaluations.
    """
    if len(entry.records) != 2:
        return 0
    first, second = ({p["step"]: p[metric.name] for p in r.curve[-3:] if metric.name in p} for r in entry.records)
    squares = [
        (first[step] - second[step]) ** 2 / 2 for step in first.keys() & second.keys() if step >= entry.steps / 2
    ]
    return statistics.fmean(squares) / 4 if squares else 0


def _late_drift(record: Record, metric: Metric) -> float:
    """Return the range of the metric over the second half of the run."""
    name = metric.curve_name.removeprefix("test_")
    values = [point[name] for point in record.curve if name in point and point["step"] >= record.steps / 2]
    return max(values, default=0) - min(values, default=0)


def _wider_interval(noises: Sequence[_Noise], least: _Noise, comparisons: int = 1) -> tuple[float, float]:
    """Return the error and half-width from `noises` or from `least`, whichever interval is wider.

    Adding `least` to the others would raise the degrees of freedom, and could narrow the interval.
    """
    return max(
        _error_and_margin(noises, comparisons), _error_and_margin([least], comparisons), key=lambda pair: pair[1]
    )


def _error_and_margin(noises: Sequence[_Noise], comparisons: int) -> tuple[float, float]:
    """Return the standard error of the noises' sum, and half its interval's width, by Welch and Satterthwaite."""
    from scipy.special import stdtrit  # slow to import

    variance, doubt = sum(each.variance for each in noises), sum(each.variance**2 / each.freedom for each in noises)
    error = math.sqrt(variance)
    freedom = variance**2 / doubt if doubt else 1e9
    return error, error * float(stdtrit(freedom, 1 - 0.025 / comparisons))


def _selection_bias(leads_and_errors: Sequence[tuple[float, float]]) -> float:
    """Estimate the bias from picking the best. Each rival adds the more, the likelier it was to win instead."""
    errors = [error for _, error in leads_and_errors]
    bias = sum(error * statistics.NormalDist().pdf(lead / error) for lead, error in leads_and_errors if error)
    return bias and min(bias, statistics.median_high(errors) * math.sqrt(math.log(1 + len(errors))))  # if all are equal
