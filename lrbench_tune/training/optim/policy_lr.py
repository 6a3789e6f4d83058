"""Provides torch learning-rate schedulers that follow a policy or a plateau rule."""

import weakref
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, SupportsFloat

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lrbench_tune.errors import InputError
from lrbench_tune.policies import Plateau, Policy, Recipe, parse_policy
from lrbench_tune.policies.plateau import PlateauTracker
from lrbench_tune.policies.text import policy_for_run
from lrbench_tune.training.optim.for_models import replacement_optimizer, set_mode
from lrbench_tune.training.optim.rates import joining_ratio, rate_ratios, set_rates


class PolicyLR(LRScheduler):
    """A torch scheduler that follows a policy. Call `step()` after every optimizer update.

    The policy gives the rate of the first parameter group, and the others keep their ratio to it. A group that is
    added later keeps the ratio that it had then. Past `total_steps` the last rate holds. `steps_per_epoch` is needed
    only for lengths in epochs.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        policy: Policy | str,
        total_steps: int,
        steps_per_epoch: int | None = None,
        last_epoch: int = -1,
    ) -> None:
        self.policy = policy_for_run(policy, total_steps, steps_per_epoch)
        self.total_steps = total_steps
        self.joined_ratios: list[float] = []  # of the groups added since
        super().__init__(optimizer, last_epoch)
        with suppress(AttributeError):  # a wrapper around an optimizer may have no hooks
            optimizer.register_step_pre_hook(partial(_before_update, weakref.ref(self)))

    def get_lr(self) -> list[Any]:
        self._admit_groups(max(0, self.last_epoch - 1))
        rate, groups = self.policy.lr(self.last_epoch, self.total_steps), self.optimizer.param_groups
        ratios = rate_ratios(groups[: len(self.base_lrs)], self.base_lrs)
        return [rate * ratio for ratio in (*ratios, *self.joined_ratios)][: len(groups)]

    def state_dict(self) -> dict[str, Any]:
        """Return the state as plain data, which `torch.load` reads with `weights_only=True`."""
        return super().state_dict() | {"policy": str(self.policy), "joined_ratios": list(self.joined_ratios)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict | {"policy": parse_policy(state_dict["policy"])})
        # Constructing the scheduler set step 0's rate, even if the optimizer had been restored before.
        self._apply()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"joined_ratios": [], **state})  # which the oldest pickles lack

    def _admit_groups(self, step: int) -> None:
        """Record the ratios of the groups that were added while the rate was that of `step`."""
        for group in self.optimizer.param_groups[len(self.base_lrs) + len(self.joined_ratios) :]:
            rate = self.policy.lr(step, self.total_steps)
            self.joined_ratios.append(
                joining_ratio(group, self.optimizer.defaults["lr"], float(self.base_lrs[0]), rate)
            )

    def _apply(self) -> None:
        self._last_lr = self.get_lr()
        set_rates(self.optimizer.param_groups, self._last_lr)


def _before_update(reference: "weakref.ref[PolicyLR]", optimizer: Optimizer, *_: Any) -> None:
    """Make a newly added group follow the policy from its first update, unless another scheduler took over."""
    scheduler, groups = reference(), optimizer.param_groups
    if scheduler is None:
        return
    rates = scheduler.get_last_lr()
    if len(groups) > len(rates) and groups[0]["lr"] == rates[0]:
        scheduler._admit_groups(scheduler.last_epoch)
        scheduler._apply()


class PlateauLR(PolicyLR):
    """Applies Change-LR-On-Plateau in a loop of your own, by the same rule as on Ray.

    Call `step()` after every optimizer update, and `report(value)` with the rule's `monitor` after every
    evaluation. `policy` is then the schedule so far, which replays. A rule without policies moves among
    multiples of the `policy` given.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        rule: Plateau,
        total_steps: int,
        steps_per_epoch: int | None = None,
        *,
        policy: Policy | str | None = None,
    ) -> None:
        if not isinstance(rule, Plateau):
            raise InputError(f'The rule must be lt.Plateau(["FIX(k=0.1)", ...]); got {rule!r:.80}.')
        ladder = [policy_for_run(each, total_steps, steps_per_epoch) for each in rule.policies]
        own = None if policy is None else policy_for_run(policy, total_steps, steps_per_epoch)
        self._tracker = PlateauTracker(replace(rule, policies=ladder), total_steps, own)
        super().__init__(optimizer, self._tracker.policy, total_steps)

    def report(self, value: SupportsFloat) -> None:
        """Report the monitored metric after an evaluation. Any change of policy applies from the next update."""
        self._tracker.observe(self.last_epoch, float(value))
        self.policy = self._tracker.policy
        self._apply()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"_tracker": self._tracker.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._tracker.load_state_dict(state_dict["_tracker"])
        super().load_state_dict(state_dict | {"_tracker": self._tracker})


def apply_recipe(
    recipe: Recipe, model: nn.Module, optimizer: Any, total_steps: int, steps_per_epoch: int | None
) -> tuple[Optimizer, LRScheduler]:
    """Return the optimizer and the scheduler that train by the recipe. This implements `Recipe.apply`."""
    own = list(optimizer) if isinstance(optimizer, list | tuple) else [optimizer]
    if not isinstance(model, nn.Module) or not own or not all(isinstance(each, Optimizer) for each in own):
        raise InputError("A recipe takes your model and your optimizer: recipe.apply(model, optimizer, total_steps).")
    recipe.policy.check(total_steps, steps_per_epoch)
    if len(own) > 1 and not recipe.optimizer:
        raise InputError("A bare policy keeps your optimizers. Give each of them an lt.PolicyLR.")
    chosen = replacement_optimizer(own, recipe.optimizer_spec, model) if recipe.optimizer_spec else own[0]
    set_mode(chosen, "train")
    return chosen, PolicyLR(chosen, recipe.policy, total_steps, steps_per_epoch)
