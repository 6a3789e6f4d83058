"""Works out a run's training loss, and whether that measures progress."""

import math
import statistics
from collections.abc import Iterable

from lrbench_tune.results.record import Score
from lrbench_tune.scripts.scores.series import Series
from lrbench_tune.scripts.trace import Trace

_SCORED_SHARE = 0.25  # of a trial, at its end
_LAST_LOSSES, _BLOWN_UP = 10, 100  # fewer may be overflows or a spike, which a run survives


def loss_problem(trace: Trace, series: Iterable[Series]) -> str:
    """Return why a lower training loss need not mean a better model here, or an empty string if it does."""
    if environment := rl_environment(trace):
        return f"it is reinforcement learning, with {environment}"
    if reward := next((each for each in series if each.is_noisy_reward), None):
        return f"it trains for a reward, {reward.name!r}"
    if any(len(rank.first_groups) > 1 for rank in trace.ranks.values()):
        return "its optimizers each have a loss of their own, as a GAN's do"
    if trace.events["teacher"]:
        return "its targets come from a teacher whose weights move"
    return ""


def has_blown_up(trace: Trace, may_rise: bool) -> bool:
    """Return whether the last losses are all not finite or, unless the loss `may_rise`, far above the first ones."""
    losses = trace.main.losses
    start, last = max(losses[:2], default=0), losses[-_LAST_LOSSES:]
    ceiling = _BLOWN_UP * start if start > 0 and not may_rise else math.inf
    return len(last) == _LAST_LOSSES and not any(-math.inf < loss < ceiling for loss in last)


def rl_environment(trace: Trace) -> str:
    """Return the library of reinforcement-learning environments that the script has loaded, or an empty string."""
    return next((event["environment"] for event in trace.events["devices"]), "")


def losses_read(trace: Trace) -> int:
    """Return for how many updates the loss is known, on every rank that has one."""
    return min((len(rank.losses) for rank in trace.ranks.values() if rank.losses), default=0)


def training_loss(trace: Trace, updates: int) -> Score | None:
    """Return the mean loss over all ranks and the last quarter of the first `updates`. NaN if most are not finite."""
    end = min(updates, losses_read(trace))
    start = end - math.ceil(_SCORED_SHARE * end)
    losses = [loss for rank in trace.ranks.values() for loss in rank.losses[start:end]]
    finite = list(filter(math.isfinite, losses))
    if not losses:
        return None
    mean = statistics.fmean(finite) if 2 * len(finite) > len(losses) else math.nan
    return Score(mean, f"the mean of the losses that it handed to backward() in updates {start + 1:,} to {end:,}")
