"""How one rate spreads over parameter groups."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from lrbench_tune.errors import InputError

Group = dict[str, Any]


def rate_ratios(groups: Sequence[Group], rates: Iterable[Any] | None = None) -> list[float]:
    """Each group's rate over the policy's. `rates` are those that they were built with, by default their own.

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
    """Of a group added in mid-run: to the policy's present rate, or to the first if it was given none of its own."""
    rate = float(group["lr"])
    took_default = rate == float(default_rate) and rate != present_rate
    reference = first_rate if took_default or not present_rate else present_rate
    ratio = rate / reference if reference else 1
    return ratio * float(group.get("lr_scale", 1))


def set_rates(groups: Iterable[Group], rates: Iterable[float | torch.Tensor]) -> None:
    for group, rate in zip(groups, rates, strict=True):
        if isinstance(group["lr"], torch.Tensor):
            group["lr"].fill_(rate)
        else:
            group["lr"] = rate
