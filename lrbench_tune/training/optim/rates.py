"""Derives each parameter group's learning rate from the one rate that a policy gives."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from lrbench_tune.errors import InputError

Group = dict[str, Any]


def rate_ratios(groups: Sequence[Group], rates: Iterable[Any] | None = None) -> list[float]:
    """Return each group's rate as a multiple of the policy's. `rates` are their initial rates, by default their `lr`.

    The policy gives the first group's rate, before the `lr_scale` in which timm holds layer-wise decay.
    """
    values = [float(rate) for rate in (rates or (group["lr"] for group in groups))]
    scales = [float(group.get("lr_scale", 1)) for group in groups]
    unscaled = [value / scale for value, scale in zip(values, scales, strict=True) if scale]
    if not any(values) or (unscaled and all(math.isclose(value, unscaled[0]) for value in unscaled)):
        return scales  # the rates are all alike, or have been scaled already
    if not values[0]:
        raise InputError("The first parameter group's lr is 0, so the others have no ratio to it. Raise it.")
    return [value / values[0] * scale for value, scale in zip(values, scales, strict=True)]


def joining_ratio(group: Group, default_rate: Any, first_rate: float, present_rate: float) -> float:
    """Return the multiple of the policy's rate for a group that is added in mid-run.

    Its `lr` is divided by the policy's present rate, or by the first rate if it only took the optimizer's default.
    """
    rate = float(group["lr"])
    took_default = rate == float(default_rate) and rate != present_rate
    reference = first_rate if took_default or not present_rate else present_rate
    ratio = rate / reference if reference else 1
    return ratio * float(group.get("lr_scale", 1))


def set_rates(groups: Iterable[Group], rates: Iterable[float | torch.Tensor]) -> None:
    """Set each group's `lr`, in place where that is a tensor."""
    for group, rate in zip(groups, rates, strict=True):
        if isinstance(group["lr"], torch.Tensor):
            group["lr"].fill_(rate)
        else:
            group["lr"] = rate
