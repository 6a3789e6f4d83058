"""A policy as a torch learning-rate scheduler."""

from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lrbench_tune.policies import Policy, parse_policy
from lrbench_tune.training.optimizers import rate_ratios, set_rate


class PolicyLR(LRScheduler):
    """Call `step()` after every optimizer update.

    The policy gives the rate of the first parameter group, and the others keep their ratio to it.
    Past `total_steps` the last rate holds. `steps_per_epoch` is needed only for lengths in epochs.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        policy: Policy | str,
        total_steps: int,
        steps_per_epoch: int | None = None,
        last_epoch: int = -1,
    ) -> None:
        self.policy = parse_policy(policy).in_steps(steps_per_epoch)
        self.policy.check(total_steps)
        self.total_steps = total_steps
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[Any]:
        rate = self.policy.lr(self.last_epoch, self.total_steps)
        return [rate * ratio for ratio in rate_ratios(self.base_lrs)]

    def state_dict(self) -> dict[str, Any]:
        """Plain data, so that `torch.load` reads it with `weights_only=True`."""
        return super().state_dict() | {"policy": str(self.policy)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict | {"policy": parse_policy(state_dict["policy"])})
        # Constructing the scheduler set step 0's rate, even if the optimizer had been restored before.
        set_rate(self.optimizer, rate_ratios(self.base_lrs), self.policy.lr(self.last_epoch, self.total_steps))
