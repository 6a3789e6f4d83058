"""A torch scheduler as a policy."""

import copy
import logging
import math
import warnings

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from lrbench_tune.errors import InputError, check_count, describe
from lrbench_tune.policies import Policy
from lrbench_tune.policies.fitting import policy_for_rates

logger = logging.getLogger("lrbench_tune")


def from_scheduler(scheduler: LRScheduler, total_steps: int, step_every: int = 1) -> Policy:
    """The rates that a new torch scheduler would give its first parameter group, as a policy. It is not changed.

    Args:
        total_steps: Optimizer updates in the run.
        step_every: Updates between calls of `scheduler.step()`. If you step it once an epoch, an epoch's.
    """
    check_count("total_steps", total_steps)
    check_count("step_every", step_every)
    if not isinstance(scheduler, LRScheduler):
        raise InputError(f"Expected a torch scheduler, such as StepLR(optimizer, 30); got {scheduler!r:.80}.")
    if isinstance(scheduler, ReduceLROnPlateau):
        raise InputError(
            "ReduceLROnPlateau's rates depend on the run. Give those that it took in yours, "
            'such as "NSTEP(k=0.1, gamma=0.1, l=[3000, 4500])".'
        )
    if getattr(scheduler, "last_epoch", 0) > 0:
        raise InputError("The scheduler has been stepped already. Pass a new one, on a new optimizer.")
    if getattr(scheduler, "cycle_momentum", False):
        logger.warning("Only the rates of %s are used, not its cycle of momentum.", type(scheduler).__name__)

    stand_in = _without_weights(scheduler.optimizer)
    rates: list[float] = []
    try:
        twin = copy.deepcopy(scheduler, {id(scheduler.optimizer): stand_in})
        with warnings.catch_warnings(action="ignore"):  # that the optimizer has not stepped
            for step in range(total_steps):
                if step and step % step_every == 0:
                    twin.step()
                rates.append(float(stand_in.param_groups[0]["lr"]))
    except Exception as error:
        raise InputError(
            f"The scheduler fails at step {len(rates):,} of {total_steps:,}. Build it for that many: {describe(error)}"
        ) from error
    if wrong := [step for step, rate in enumerate(rates) if not 0 <= rate < math.inf]:
        raise InputError(
            f"The scheduler's rate is {rates[wrong[0]]:g} at step {wrong[0]:,}. Build it for {total_steps:,}."
        )
    return policy_for_rates(rates)


def _without_weights(optimizer: Optimizer) -> Optimizer:
    settings = [{name: value for name, value in group.items() if name != "params"} for group in optimizer.param_groups]
    return Optimizer([copy.deepcopy(group) | {"params": [torch.zeros(1)]} for group in settings], optimizer.defaults)
