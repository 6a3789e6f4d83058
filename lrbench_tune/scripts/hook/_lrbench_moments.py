"""Keeps a substitute's moments in the state of the script's own optimizer, in that one's slots where it has them.

The script then saves, loads and rolls them back as its own, and its checkpoint stays valid without the hook.
"""

from __future__ import annotations

import inspect
import sys
from typing import Any

_FIRST_MOMENTS = ("exp_avg", "momentum_buffer")
_SECOND_MOMENT = "exp_avg_sq"


def lend_state(optimizer: Any, substitute: Any, weights: list[Any]) -> None:
    """Point the substitute's state at the tensors of the script's optimizer, which it updates in place.

    Call it before each step, since the script may have loaded another state.
    """
    torch = sys.modules["torch"]
    if new := [weight for weight in weights if not optimizer.state.get(weight)]:
        _create_own_slots(optimizer, new)
    lent = set(map(id, weights))
    for group in substitute.param_groups:
        for weight in (each for each in group["params"] if id(each) in lent):
            own, names = optimizer.state[weight], _moments_of(substitute, group, weight)
            substitute.state[weight] = ours = {}
            for name in names:
                slots = _FIRST_MOMENTS if name in _FIRST_MOMENTS else (name,)
                slot = next((each for each in slots if each in own), name)
                if not torch.is_tensor(own.get(slot)):
                    own[slot] = torch.tensor(float(own.get(slot, 0))) if name == "step" else torch.zeros_like(weight)
                ours[name] = own[slot]
            if "step" in ours and ours["step"].is_cuda:  # a fused optimizer's, which would else be read at each step
                group["capturable"] = True
            if _SECOND_MOMENT in own and _SECOND_MOMENT not in names and "betas" in optimizer.defaults:
                # Or Adam would divide by 0 if it went on from this state by itself.
                own[_SECOND_MOMENT].lerp_(weight.grad.square(), 1 - optimizer.defaults["betas"][1])
                own["step"] += 1


def _moments_of(substitute: Any, group: dict[str, Any], weight: Any) -> tuple[str, ...]:
    if "betas" in group and weight not in getattr(substitute, "hidden", ()):
        return "step", "exp_avg", _SECOND_MOMENT
    return ("momentum_buffer",) if group["momentum"] else ()


def _create_own_slots(optimizer: Any, new: list[Any]) -> None:
    """Have the script's optimizer create its state, by a step that moves nothing and that no hook sees."""
    torch, groups = sys.modules["torch"], optimizer.param_groups
    gradients = {weight: weight.grad for group in groups for weight in group["params"]}
    rates = [group["lr"] for group in groups]
    for group in groups:
        group["lr"] = group["lr"] * 0
    for weight in gradients:
        weight.grad = None
    for weight in new:
        zeros = torch.zeros_like(weight)
        weight.grad = zeros.to_sparse(1) if type(optimizer).__name__ == "SparseAdam" else zeros
    with torch.no_grad():
        inspect.unwrap(type(optimizer).step)(optimizer)
    for weight, gradient in gradients.items():
        weight.grad = gradient
    for group, rate in zip(groups, rates):
        group["lr"] = rate
    for state in (optimizer.state[weight] for weight in new):
        for slot in state.keys() & {"step", _SECOND_MOMENT, *_FIRST_MOMENTS}:
            state[slot] = None if state[slot] is None else state[slot] * 0
