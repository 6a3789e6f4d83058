"""Carrying a recipe from narrow models to a wide one.

Without μP, the best peak falls about as 1/width (docs/benchmarks.md has the evidence). Each narrow width gives a noisy
point on that line, in logarithms, so the slope moves only as far as they agree that it should.
"""

import math
import statistics
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from lrbench_tune.policies import Recipe
from lrbench_tune.policies.policy import with_peak

USUAL_SLOPE, _SLOPE_SPREAD = -1.0, 0.25
_OCTAVES_OFF = 0.6  # from its best, the peak that a narrow search finds


class Line(NamedTuple):
    """The best `peak` at the target width, give or take so many `octaves`."""

    peak: float
    slope: float
    octaves: float


def line_through(peaks: Mapping[int, float], target: int) -> Line:
    """Fit the best `peaks`, by width, to a power law whose prior is 1/width, and evaluate it at the `target`."""
    xs, ys = [math.log2(width) for width in peaks], [math.log2(peak) for peak in peaks.values()]
    mean_x, mean_y = statistics.fmean(xs), statistics.fmean(ys)
    precision = _SLOPE_SPREAD**-2 + sum((x - mean_x) ** 2 for x in xs) / _OCTAVES_OFF**2
    evidence = sum((x - mean_x) * (y - mean_y) for x, y in zip(xs, ys, strict=True)) / _OCTAVES_OFF**2
    slope = (USUAL_SLOPE / _SLOPE_SPREAD**2 + evidence) / precision
    distance = math.log2(target) - mean_x
    octaves = math.sqrt(_OCTAVES_OFF**2 / len(xs) + distance**2 / precision)
    return Line(2 ** (mean_y + slope * distance), slope, octaves)


def at_peak(recipe: Recipe, peak: float) -> Recipe:
    """Return the recipe with another peak. The weight decay keeps its timescale, so it rises as the rate falls."""
    policy = with_peak(recipe.policy, peak, digits=2)
    decay = recipe.weight_decay and float(f"{recipe.weight_decay * recipe.policy.peak / policy.peak:.2g}")
    return replace(recipe, policy=policy, weight_decay=decay)
