"""Where the best rate lies, as a probability over octaves (log₂ of the rate).

At each length of run, badness is a bowl around the best rate, steeper above it than below:

    badness = floor + depth · bowl(octave − best) + noise,      best = best in full + drift · log₂(length / full)

Nothing here is fitted to a single value. Every plausible depth, steepness, noise and drift counts by its likelihood,
so one or two trials move the belief a little, and many move it a lot.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrbench_tune.planning.search import numbers

Array = NDArray[np.float64]
Curve = tuple[tuple[float, float], ...]  # octave and badness, which is infinite where the run diverged

_DEPTHS, _STEEPNESS = numbers.DEPTHS[:, None, None, None, None], numbers.STEEPNESS[:, None, None, None]
_NOISE_FACTORS, _DRIFTS = numbers.NOISE_FACTORS[:, None, None], numbers.DRIFTS[:, None]
_STEP = 0.125


class Hint(NamedTuple):
    """What is believed before any trial: the best rate at that length, give or take so many octaves."""

    rate: float
    length: int
    octaves: float


class Belief(NamedTuple):
    octaves: Array
    cumulative: Array

    def rate(self, quantile: float) -> float:
        return float(2 ** np.interp(quantile, self.cumulative, self.octaves))

    @property
    def width(self) -> float:
        """Of its middle half, in octaves."""
        return math.log2(self.rate(0.75) / self.rate(0.25))


@lru_cache(100)
def belief(hint: Hint, curves: tuple[tuple[int, Curve, float], ...], length: int) -> Belief:
    """About the best rate at `length`, from every length's curve and noise."""
    seen = [math.log2(hint.rate), *(octave for _, curve, _ in curves for octave, _ in curve)]
    octaves = np.arange(min(seen) - 8, max(seen) + 8, _STEP)

    def best_at(other_length: int) -> Array:
        return octaves + _DRIFTS * math.log2(other_length / length)

    longest = max((each for each, _, _ in curves), default=1)
    usual = np.interp(math.log(longest), np.log(list(numbers.USUAL_DRIFTS)), list(numbers.USUAL_DRIFTS.values()))
    weights = _heavy_tailed((_DRIFTS - usual) / numbers.DRIFT_SPREAD)
    weights = weights * _heavy_tailed((best_at(hint.length) - math.log2(hint.rate)) / hint.octaves)
    for other_length, curve, noise in curves:
        weights = weights * np.interp(best_at(other_length), *_likelihood(curve, noise, other_length != length))
    density = weights.sum(0)
    return Belief(octaves, (np.cumsum(density) - density / 2) / density.sum())


def bowl(octaves_above_best: Array, steepness: Array) -> Array:
    distance = np.abs(octaves_above_best)
    return np.asarray(np.where(octaves_above_best > 0, steepness, 1) * distance**2 / (1 + distance / 3))


@lru_cache(1000)
def _likelihood(curve: Curve, noise: float, wanders: bool) -> tuple[Array, Array]:
    """Of each octave being the best."""
    best = np.arange(curve[0][0] - 7, curve[-1][0] + 7, _STEP)
    likelihood = np.ones_like(best)
    if trained := _near_the_best([point for point in curve if math.isfinite(point[1])]):
        octaves, badness = np.array(trained).T
        badness = np.minimum(badness, badness.min() + numbers.DEEPEST_RISE)
        rise = _DEPTHS * bowl(octaves - best[:, None], _STEEPNESS)
        rise -= rise.min(-1, keepdims=True)
        error = noise * _NOISE_FACTORS + numbers.MISFIT * rise
        precision = (error**-2).sum(-1, keepdims=True)
        floor = ((badness - rise) / error**2).sum(-1, keepdims=True) / precision
        fits = (_heavy_tailed((badness - rise - floor) / error) / error).prod(-1) / np.sqrt(precision[..., 0])
        likelihood = fits.sum((0, 1, 2))
    for octave in (octave for octave, badness in curve if math.isinf(badness)):
        likelihood = likelihood / (1 + np.exp(np.clip(3 * (best - octave + 1.5), -50, 50)))
    if wanders:
        kernel = np.exp(-0.5 * (np.arange(-8, 9) * _STEP / numbers.WANDER) ** 2)
        likelihood = np.convolve(np.pad(likelihood, 8, mode="edge"), kernel, "valid")
    return best, likelihood / likelihood.max() + 1e-12


def _near_the_best(points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    if not points:
        return []
    top = min(range(len(points)), key=lambda index: points[index][1])
    near = (index for index, (octave, _) in enumerate(points) if abs(octave - points[top][0]) <= numbers.REACH)
    return [points[index] for index in sorted({*near, max(0, top - 1), min(len(points) - 1, top + 1)})]


def _heavy_tailed(deviations: Array) -> Array:
    """Student's t with 4 degrees of freedom, so that clear evidence can overrule an expectation."""
    base = 1 + deviations * deviations / 4
    return np.asarray(1 / (base * base * np.sqrt(base)))
