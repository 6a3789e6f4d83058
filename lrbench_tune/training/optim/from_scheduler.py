"""Converts a torch or timm scheduler to a policy."""

import copy
import itertools
import logging
import math
import warnings
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from lrbench_tune.errors import InputError, check_count, describe
from lrbench_tune.policies import Policy
from lrbench_tune.policies.fitting import policy_for_rates

_NEGLIGIBLE = 1e-3  # of the peak
_SLIGHT_FALL = 0.05  # nobody would schedule less for a whole run

logger = logging.getLogger("lrbench_tune")


def from_scheduler(scheduler: Any, total_steps: int, step_every: int | None = None) -> Policy:
    """Return the policy that a new torch or timm scheduler would give its first parameter group. It is not changed.

    Args:
        total_steps: Optimizer updates in the run.
        step_every: Updates between calls of `scheduler.step()`, by default 1. If it counts epochs, an epoch's.
    """
    return policy_for_rates(_rates(scheduler, total_steps, step_every))


def as_baseline(scheduler: Any, total_steps: int, steps_per_epoch: int | None) -> Policy:
    """Convert a scheduler that came without `step_every` to a policy.

    torch's schedulers do not say how often they are stepped, so one that seems to count epochs raises InputError.
    """
    if _counts_epochs(scheduler):
        return from_scheduler(scheduler, total_steps, steps_per_epoch)
    rates, epochs = _rates(scheduler, total_steps, None), total_steps // (steps_per_epoch or total_steps)
    is_in_doubt = isinstance(scheduler, LRScheduler) and steps_per_epoch != 1
    if is_in_doubt and (evidence := _evidence_of_epochs(scheduler, rates, epochs)):
        remedy = f"lt.from_scheduler(scheduler, total_steps={total_steps}, step_every={steps_per_epoch or 'N'})"
        raise InputError(
            f"Stepped at every update, the scheduler {evidence}. If you step it once an epoch, give {remedy}. If you "
            "do step it at every update, give the same with step_every=1."
        )
    return policy_for_rates(rates)


def _evidence_of_epochs(scheduler: LRScheduler, rates: list[float], epochs: int) -> str | None:
    """Return a phrase that says why the scheduler seems meant to be stepped once an epoch, or None if it does not."""
    last_change = max((step for step in range(1, len(rates)) if rates[step] != rates[step - 1]), default=0)
    last_useful = max(step for step, rate in enumerate(rates) if rate >= _NEGLIGIBLE * max(rates))
    parts = getattr(scheduler, "_schedulers", [scheduler])
    period = max(getattr(part, "T_max", None) or getattr(part, "T_0", 0) for part in parts)
    early = rates[: epochs + 1]  # all that it would give if it counted epochs
    peaks = itertools.accumulate(early, max)
    fall = max((1 - rate / peak for rate, peak in zip(early, peaks, strict=True) if peak), default=0)
    if last_useful < len(rates) / (2 if fall else 5):
        return f"has all but stopped after {last_useful + 1:,} of {len(rates):,} steps"
    if 0 < last_change <= epochs and rates[-1] < max(rates):
        return f"is done after {last_change:,} steps, in a run of {epochs:,} epochs"
    if 0 < period <= epochs:
        return f"runs through its curve in {period:,} steps, in a run of {epochs:,} epochs"
    if fall > max(_SLIGHT_FALL, 3 * epochs / len(rates)):  # a curve that spans the updates is not that steep
        return f"falls by {fall:.0%} within {epochs:,} steps, in a run of {epochs:,} epochs"
    if 0 < last_change <= epochs:
        logger.warning("The baseline warms up for %d updates. If those are epochs, use lt.from_scheduler.", last_change)
    return None


def _is_timm(scheduler: Any) -> bool:
    return hasattr(scheduler, "step_update")


def _counts_epochs(scheduler: Any) -> bool:
    return _is_timm(scheduler) and bool(scheduler.t_in_epochs)


def _rates(scheduler: Any, total_steps: int, step_every: int | None) -> list[float]:
    check_count("total_steps", total_steps)
    if step_every is None and _counts_epochs(scheduler):
        raise InputError("The scheduler counts epochs. Give an epoch's updates: lt.from_scheduler(..., step_every=N).")
    step_every = 1 if step_every is None else step_every
    check_count("step_every", step_every)
    _check_scheduler(scheduler)
    rates = _simulate(scheduler, total_steps, step_every)
    if wrong := [step for step, rate in enumerate(rates) if not 0 <= rate < math.inf]:
        raise InputError(
            f"The scheduler's rate is {rates[wrong[0]]:g} at step {wrong[0]:,}. Build it for {total_steps:,}."
        )
    return rates


def _check_scheduler(scheduler: Any) -> None:
    if not _is_timm(scheduler) and not isinstance(scheduler, LRScheduler):
        raise InputError(f"Expected a torch scheduler, such as StepLR(optimizer, 30); got {scheduler!r:.80}.")
    if isinstance(scheduler, ReduceLROnPlateau) or (_is_timm(scheduler) and "Plateau" in type(scheduler).__name__):
        raise InputError(
            f"{type(scheduler).__name__}'s rates depend on the run. Give those that it took in yours, "
            'such as "NSTEP(k=0.1, gamma=0.1, l=[3000, 4500])".'
        )
    if getattr(scheduler, "last_epoch", 0) > 0:
        raise InputError("The scheduler has been stepped already. Pass a new one, on a new optimizer.")
    if getattr(scheduler, "cycle_momentum", False):
        logger.warning("Only the rates of %s are used, not its cycle of momentum.", type(scheduler).__name__)


def _simulate(scheduler: Any, total_steps: int, step_every: int) -> list[float]:
    """Step a copy of the scheduler through the run, and return its first group's rate at each update."""
    dummy = _without_weights(scheduler.optimizer)
    rates: list[float] = []
    try:
        copied = copy.deepcopy(scheduler, {id(scheduler.optimizer): dummy})
        with warnings.catch_warnings(action="ignore"):  # that the optimizer has not stepped
            for step in range(total_steps):
                if _is_timm(scheduler):  # it ignores whichever call is not in its own unit
                    copied.step(step // step_every)
                    copied.step_update(step)
                elif step and step % step_every == 0:
                    copied.step()
                rates.append(float(dummy.param_groups[0]["lr"]))
    except Exception as error:
        raise InputError(
            f"The scheduler fails at step {len(rates):,} of {total_steps:,}. Build it for that many, or if you step "
            f"it once an epoch, use lt.from_scheduler with step_every: {describe(error)}"
        ) from error
    return rates


def _without_weights(optimizer: Optimizer) -> Optimizer:
    left_out = ("params", "lr_scale")  # a policy is the rate before that scale
    settings = [
        {name: value for name, value in group.items() if name not in left_out} for group in optimizer.param_groups
    ]
    return Optimizer([copy.deepcopy(group) | {"params": [torch.zeros(1)]} for group in settings], optimizer.defaults)
