"""Formatting of single values: scores, gains, ranks, counts and paths."""

import math
from pathlib import Path

from lrbench_tune.metrics import Metric
from lrbench_tune.results.gain import Gain, on_shared_seeds
from lrbench_tune.results.ranking import Entry

_ROUNDING = 1e-12


def nearby(location: str) -> str:
    """Return a path relative to the working folder if it lies beneath it, and otherwise unchanged."""
    return location.removeprefix(f"{Path.cwd().as_posix()}/")


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 trial" or "3 trials"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def value_text(goal: Metric, metric: str, value: float | None) -> str:
    """Format a value of the named `metric`. The task's own metric, `goal`, knows which are shown in per cent."""
    if value is None:
        return "–"
    if goal.is_fraction(metric):
        return f"{value:.2%}"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def entry_text(goal: Metric, entry: Entry, metric: str) -> str:
    """Format an entry's mean, with the standard deviation over seeds if they differ."""
    is_meaningless = metric == "policy_params" and entry.records[0].observed  # those of a curve that was fitted to it
    text = value_text(goal, metric, None if is_meaningless else entry.metrics.get(metric))
    if (spread := entry.spread.get(metric, 0)) > _ROUNDING:
        text += f" ± {spread * 100:.2f}" if goal.is_fraction(metric) else f" ± {float(f'{spread:.2g}'):g}"
    hits = sum(record.on_target for record in entry.records)
    if metric == "steps_to_target" and 0 < hits < len(entry.records):
        text += f" ({hits} of {len(entry.records)} seeds)"
    return text


def before_and_after(goal: Metric, metric: str, baseline: Entry, best: Entry) -> str:
    """Format the baseline's and the best's scores as "loss 0.5 → 0.4", over the seeds that they share."""
    before, after = (value_text(goal, metric, each.metrics[metric]) for each in on_shared_seeds(baseline, best, metric))
    return f"{metric} {before} → {after}"


def rank_text(entry: Entry) -> str:
    """Format an entry's rank, with "=" for a tie and a dash for none."""
    return "–" if entry.rank is None else f"{entry.rank}{'=' if entry.tied else ''}"


def _amount(goal: Metric, gain: Gain, value: float) -> str:
    """Format a gain or one of its bounds, with no more digits than the interval's width supports."""
    scale = 100 if goal.is_fraction(gain.metric) else 1
    width = max((gain.high or 0) - (gain.low or 0) or abs(gain.value) / 10, abs(gain.value) / 1e4) or 1
    return f"{value * scale:z,.{max(0, 1 - math.floor(math.log10(width * scale)))}f}"


def gain_text(goal: Metric, gain: Gain) -> str:
    """Format a gain, with its 95% interval if it has one."""
    text = _amount(goal, gain, gain.value) + (" points" if goal.is_fraction(gain.metric) else "")
    if gain.low is None or gain.high is None:
        return text
    return f"{text} (95% interval {_amount(goal, gain, gain.low)} to {_amount(goal, gain, gain.high)})"
