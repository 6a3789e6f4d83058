"""Defines a space for each family of LR functions, and one of recipes. `lr_range` bounds a policy's peak."""

from collections.abc import Sequence

from lrbench_tune.policies.sampling import COMPOSITE, FAMILIES, functions_in
from lrbench_tune.tuning.space import RecipeSpace, Space

WIDE_RANGE = (1e-4, 1.0)


def fixed(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """Return the space of constant rates, FIX."""
    return Space(functions_in("fixed"), lr_range)


def decaying(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """Return the space of STEP, NSTEP, EXP, INV and POLY."""
    return Space(functions_in("decaying"), lr_range)


def cyclic(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """Return the space of TRI, SIN and COS, each with a constant, a halving or an exponentially decaying amplitude."""
    return Space(functions_in("cyclic"), lr_range)


def modern(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """Return the space of LINEAR, COSINE, WSD, ONECYCLE and RESTARTS, with and without warm-up."""
    return Space(functions_in("modern"), lr_range, warmup=True)


def composite(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """Return the space of two or three fixed, decaying or cyclic stages, each with a lower peak than the last."""
    return Space([COMPOSITE], lr_range)


def everything(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """Return the space of all the families together, with and without warm-up."""
    return Space([*functions_in(*FAMILIES), COMPOSITE], lr_range, warmup=True)


def recipes(
    lr_range: Sequence[float] = (1e-4, 0.1),
    weight_decay_range: Sequence[float] = (1e-3, 3.0),
    optimizers: Sequence[str] = ("adamw", "muon", "adamw-schedule-free"),
) -> RecipeSpace:
    """Return a joint space of optimizer, weight decay and schedule. The optimizers share one range of rates."""
    return RecipeSpace(optimizers, lr_range, weight_decay_range)
