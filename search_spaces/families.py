"""A space for each family of LR functions. `lr_range` bounds a policy's peak."""

from collections.abc import Sequence

from lrbench_tune.policies.sampling import COMPOSITE, FAMILIES, functions_in
from lrbench_tune.tuning.space import Space

WIDE_RANGE = (1e-4, 1.0)


def fixed(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """FIX."""
    return Space(functions_in("fixed"), lr_range)


def decaying(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """STEP, NSTEP, EXP, INV and POLY."""
    return Space(functions_in("decaying"), lr_range)


def cyclic(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """TRI, SIN and COS, each plain, halving and fading."""
    return Space(functions_in("cyclic"), lr_range)


def modern(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """LINEAR, COSINE, WSD, ONECYCLE and RESTARTS, with and without warm-up."""
    return Space(functions_in("modern"), lr_range, warmup=True)


def composite(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """Two or three stages of fixed, decaying or cyclic functions, each with a lower peak than the last."""
    return Space([COMPOSITE], lr_range)


def everything(lr_range: Sequence[float] = WIDE_RANGE) -> Space:
    """All the families together, with and without warm-up."""
    return Space([*functions_in(*FAMILIES), COMPOSITE], lr_range, warmup=True)
