"""Implements Caffe's variant of SGD with momentum."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch.optim import Optimizer


class CaffeMomentum(Optimizer):
    """Applies momentum as Wu and Liu (2022) do: v ← μv + η(g + λw); w ← w − v.

    torch.optim.SGD keeps the rate outside the velocity, so the two differ whenever the rate changes.
    """

    recipe_name = "caffe-momentum"

    def __init__(self, params: Iterable[Any], lr: float, momentum: float = 0.9, weight_decay: float = 0) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            weights = [weight for weight in group["params"] if weight.grad is not None]
            if not weights:
                continue
            for weight in weights:
                if not self.state[weight]:
                    self.state[weight]["velocity"] = torch.zeros_like(weight)
            # On a GPU, each of these is one kernel for all the weights.
            velocities = [self.state[weight]["velocity"] for weight in weights]
            torch._foreach_mul_(velocities, group["momentum"])
            torch._foreach_add_(velocities, [weight.grad for weight in weights], alpha=group["lr"])
            if group["weight_decay"]:
                torch._foreach_add_(velocities, weights, alpha=group["lr"] * group["weight_decay"])
            torch._foreach_sub_(weights, velocities)
        return loss
