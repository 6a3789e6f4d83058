"""The recipes among which a search chooses, as points on its axes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lrbench_tune.planning.search.axes import Axis, Run, axes_of
from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.planning.search.shapes import plain_shape
from lrbench_tune.policies import Recipe
from lrbench_tune.policies.optimizers import OptimizerKind
from lrbench_tune.policies.policy import with_peak

Array = NDArray[np.float64]
Choices = tuple[int, ...]  # for each axis, the index of a value


class Candidate(NamedTuple):
    """A trial of that `length`. `rate` is the plain shape's peak; other choices move the real peak to match it."""

    choices: Choices
    rate: float
    length: int

    @property
    def optimizer(self) -> int:
        """Its index among the request's optimizers."""
        return self.choices[0]


class Space:
    """Turns candidates into recipes and back, and says what is expected of them before any trial."""

    def __init__(self, request: SearchRequest) -> None:
        self._request, self._full = request, request.task.steps
        self.axes = axes_of(request)
        self.kinds: list[OptimizerKind] = [request.kind(each) for each in request.optimizers]
        self._at_rate_one = cache(lambda choices, length: self._built(Candidate(choices, 1, length)))

    def start(self, optimizer: int) -> Choices:
        """Return the choice of that optimizer, with the first value of every other axis."""
        return (optimizer,) + (0,) * (len(self.axes) - 1)

    def recipe(self, candidate: Candidate) -> Recipe:
        """Return the recipe that the candidate trains with, squeezed into its length."""
        recipe = self._built(candidate)[1]
        return replace(
            recipe, policy=with_peak(recipe.policy, recipe.policy.peak).rescaled(self._full, candidate.length)
        )

    def peak_over_rate(self, choices: Choices, length: int) -> float:
        """Return the factor from a candidate's rate to its recipe's peak."""
        return float(self._at_rate_one(choices, length)[1].policy.peak)

    def under(self, optimizer: int, choices: Choices) -> Choices:
        """Return the same choices under another optimizer. Those that do not suit it go back to their first value."""
        suited: Choices = self._at_rate_one((optimizer, *choices[1:]), self._full)[0]
        return suited

    def variations(self, choices: Choices) -> list[Choices]:
        """Return all choices that differ from these on one axis, other than the optimizer."""
        changed = (
            self.under(choices[0], (*choices[:number], index, *choices[number + 1 :]))
            for number, axis in enumerate(self.axes)
            for index in range(len(axis.values) if number else 0)
        )
        return [each for each in dict.fromkeys(changed) if each != choices]

    def candidates_with(self, optimizer: str, peak: float, length: int) -> Iterator[Candidate]:
        """Yield every candidate that has an optimizer of that name, that peak and that length."""
        for choices in itertools.product(*(range(len(axis.values)) for axis in self.axes)):
            if self.kinds[choices[0]].name == optimizer and self.under(choices[0], choices) == choices:
                yield Candidate(choices, peak / self.peak_over_rate(choices, length), length)

    def priors(self, candidates: Sequence[Candidate], overfit_epochs: float) -> Array:
        """Return, for each candidate, the sum of its choices' expected effects."""

        @cache
        def prior(choices: Choices, length: int) -> float:
            run = Run(length, length / self._full, self.kinds[choices[0]], overfit_epochs)
            return sum(axis.prior(axis.values[index], run) for axis, index in zip(self.axes, choices, strict=True))

        return np.array([prior(each.choices, each.length) for each in candidates], dtype=float)

    def covariance(self, candidates: Sequence[Candidate]) -> Array:
        """Return the covariance of the amounts by which the candidates' real effects depart from the `priors`."""
        choices = np.array([each.choices for each in candidates], dtype=int).reshape(-1, len(self.axes))
        rungs = np.log([each.length for each in candidates]) / math.log(3)
        rungs_apart = np.abs(rungs[:, None] - rungs)
        total = np.zeros_like(rungs_apart)
        for axis, indices in zip(self.axes, choices.T, strict=True):
            total += axis.spread**2 * _likeness(axis)[np.ix_(indices, indices)] * axis.carry**rungs_apart
        return total

    def _built(self, candidate: Candidate) -> tuple[Choices, Recipe]:
        """The choices that suit it, and its recipe with lengths as in a full run."""
        kind = self.kinds[candidate.optimizer]
        run = Run(candidate.length, candidate.length / self._full, kind)
        recipe, suited = Recipe(with_peak(plain_shape(self._request, kind), candidate.rate, digits=6)), []
        for axis, index in zip(self.axes, candidate.choices, strict=True):
            index = index if axis.suits(recipe, run) else 0
            if index or axis.is_always_set:
                recipe = axis.apply(recipe, axis.values[index], run)
            suited.append(index)
        return tuple(suited), recipe


def _likeness(axis: Axis) -> Array:
    """The correlation between the effects of each two of its values."""
    if axis.scale is None:
        return np.eye(len(axis.values))
    places = np.array([axis.scale(value) for value in axis.values])
    return np.asarray(np.exp(-np.abs(places[:, None] - places)))
