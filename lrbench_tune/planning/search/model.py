"""What the trials so far imply about the log score of any candidate, at any length.

    log score = floor(length) + depth · (bowl(octave − best) + effects of its choices + misfit) + noise
    best = the optimizer's best octave + drift · log₂(length)

An octave is log₂ of the rate. The effects and the misfit are a Gaussian process, and the floors cancel, as each trial
is set against the best of its length. The rest is not linear, so it is drawn at random: each draw is a *world*, and
worlds count by how well they explain the trials. One or two trials thus move the belief a little, and many a lot.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.planning.search.scores import Scores
from lrbench_tune.planning.search.space import Array, Candidate, Space
from lrbench_tune.policies.optimizers import OptimizerKind

# A large model's log score rises by 0.1% an octave, and a small one's by far more.
_DEPTHS, _USUAL_DEPTH, _DEPTH_SPREAD = np.geomspace(0.0004, 1, 11), 0.03, 2.0
_NOISE_FACTORS = np.array([0.5, 1.5, 5])  # on the noise that is expected
_STEEPNESS = 2.0  # of the bowl's upper side over its lower
_CEILING = 20.0  # in depths: far from the best, a run learns nothing and the curve is level
_MISFIT, _MISFIT_OCTAVES, _MISFIT_CARRY = 0.4, 1.5, 0.6
_ROUGHNESS, _DEEPEST_RISE = 0.25, 3.0  # a poor trial departs from the bowl by this share of its rise, which is capped
# Published exponents for how the best rate falls with a run's length lie from 0.08 to 0.32. By the steps of the longest
# trial: a very short run wants haste above all.
_USUAL_DRIFTS, _DRIFT_SPREAD = {30: -0.33, 1000: -0.08, 10_000: -0.03}, 0.2
_WANDER = 0.25  # octaves by which the best rate at one length may lie off that line
# In a full run it may lie further off, and lower if the model overfits. No miniature shows that.
_LATE_SPREAD, _LATE_IF_OVERFITTING = 0.45, -1.1
_PEAK_OVER_OWN_RATE, _NARROWER_BELOW = 2, 0.6  # people choose their rates on the safe side
_OCTAVES_AROUND_A_GUESS, _OCTAVES_AROUND_A_RELATIVE = 1.7, 1.0
_MOST_DOUBT = 8.0  # in depths
_DRAWN, _KEPT, _LEAST_THAT_COUNT = 2048, 128, 16  # worlds

_random = np.random.default_rng(0)  # the same draws every time, as a plan must depend on its records alone
_NORMAL, _HEAVY_TAILED = _random.standard_normal((7, _DRAWN)), _random.standard_t(4, (16, _DRAWN))


class Worlds(NamedTuple):
    """Draws of the model's nonlinear part, a row each.

    `best` has each optimizer's best octave, at the length of the longest trial.
    """

    best: Array
    drift: Array
    late: Array  # octaves that a full run's best rate lies off the drift's line
    wander: Array  # the same for shorter runs, with a column for each of four successive octaves of length
    steepness: Array
    ceiling: Array
    deepening: Array  # the exponent by which the bowl gets deeper as runs get shorter

    def chosen(self, rows: np.ndarray) -> "Worlds":
        return Worlds(*(each[rows] for each in self))


class Model:
    """The posterior after the trials so far. It is fitted anew after each batch."""

    def __init__(self, request: SearchRequest, space: Space, scores: Scores) -> None:
        self._request, self._space, self._scores = request, space, scores
        self._ended, self._overfit_epochs = scores.ended(), scores.overfit_epochs()
        self._trained = [each for each, score in self._ended.items() if score < math.inf]
        self._longest = max((each.length for each in self._ended), default=request.task.steps)
        self._fit(*self._drawn_worlds())
        self.highest_safe_peak = cache(scores.highest_safe_peak)

    def best_rate(self, optimizer: int, length: int, quantile: float = 0.5) -> float:
        """Return that quantile of the posterior over the optimizer's best rate at that length."""
        octaves = self._best_octaves(self._worlds, np.array([optimizer]), np.array([length]))
        return float(2 ** np.sort(octaves, axis=None)[int(_KEPT * quantile)])

    def regret(self, candidate: Candidate) -> float:
        """Return by how much the best rate is expected to beat the candidate's, in log score."""
        return float(np.mean(self._depth * self._bowls(self._worlds, [candidate])[:, 0]))

    def predict(self, candidates: Sequence[Candidate]) -> tuple[Array, Array]:
        """Return the means and covariance of the candidates' log scores, in depths, less each length's floor."""
        count = len(candidates)
        covariance = self._covariance([*candidates, *self._trained])
        with_trials = covariance[:count, count:] @ self._contrasts.T
        bowls, corrections = self._bowls(self._worlds, candidates), self._corrections @ with_trials.T
        mean = (bowls + corrections).mean(0) + self._space.priors(candidates, self._overfit_epochs)
        within_worlds = covariance[:count, :count] - with_trials @ self._explained @ with_trials.T
        # A rate can be far worse than expected, and never far better. A Gaussian would take the one for the other.
        tempered = np.minimum(bowls, _MOST_DOUBT) + corrections
        return mean, within_worlds + np.cov(tempered, rowvar=False)

    def noise(self, length: int, rise: Array) -> Array:
        """Return the variance, in depths, of the score of a trial that lies `rise` above the best."""
        return (self._noise_factor * self._scores.noise(length) / self.depth) ** 2 + (_ROUGHNESS * rise) ** 2

    def _fit(self, worlds: Worlds, log_weights: Array) -> None:
        """Weighs every world at every depth and noise, and keeps a sample of them."""
        trained, (self._contrasts, rises) = self._trained, self._against_the_best()
        contrasts, observed = self._contrasts, self._contrasts @ rises
        depths, factors = (each.ravel() for each in np.meshgrid(_DEPTHS, _NOISE_FACTORS))
        noise = np.array([self._scores.noise(each.length) for each in trained])
        variances = (factors[:, None] * noise) ** 2 + (_ROUGHNESS * rises) ** 2
        shared = contrasts @ self._covariance(trained) @ contrasts.T
        covariances = depths[:, None, None] ** 2 * shared + (contrasts * variances[:, None]) @ contrasts.T
        precisions = np.linalg.inv(covariances)

        expected = (self._bowls(worlds, trained) + self._space.priors(trained, self._overfit_epochs)) @ contrasts.T
        residuals = observed - depths[:, None, None] * expected
        weighted = residuals @ precisions
        log_likelihood = -0.5 * (
            np.einsum("hwn,hwn->hw", residuals, weighted) + np.linalg.slogdet(covariances)[1][:, None]
        )
        log_depths = -0.5 * (np.log(depths / _USUAL_DEPTH) / _DEPTH_SPREAD) ** 2
        level, world = np.divmod(_sample(log_likelihood, log_depths[:, None] + log_weights), _DRAWN)

        self._worlds, self._depth = worlds.chosen(world), depths[level]
        self.depth = float(np.median(self._depth))
        self.drift = float(np.median(self._worlds.drift))
        self._noise_factor = float(np.exp(np.log(factors[level]).mean()))
        self._corrections = self._depth[:, None] * weighted[level, world]
        self._explained = np.tensordot(np.bincount(level, minlength=len(depths)) * depths**2 / _KEPT, precisions, 1)

    def _against_the_best(self) -> tuple[Array, Array]:
        """The matrix that takes from each trial's score that of its length's best; and those differences."""
        scores = np.array([self._ended[each] for each in self._trained])
        lengths = np.array([each.length for each in self._trained])
        best = np.array([np.where(lengths == each, scores, math.inf).argmin() for each in lengths], dtype=int)
        identity = np.eye(len(scores))
        contrasts = (identity - identity[best])[best != np.arange(len(scores))]
        return contrasts, np.minimum(scores - scores[best], _DEEPEST_RISE)

    def _drawn_worlds(self) -> tuple[Worlds, Array]:
        """Return worlds and their log weights. Best rates are drawn near the best trials, which the weights undo."""
        usual = usual_drift(self._longest)
        usual_late, share = (
            _LATE_IF_OVERFITTING if self._overfit_epochs else 0,
            self._longest / self._request.task.steps,
        )
        drift, kinds = usual + _DRIFT_SPREAD * _HEAVY_TAILED[-1], self._space.kinds
        best, log_weights = np.zeros((_DRAWN, len(kinds))), np.zeros(_DRAWN)
        by_promise = sorted(self._trained, key=lambda each: (-each.length, self._ended[each]))
        order = list(dict.fromkeys([*(each.optimizer for each in by_promise), *range(len(kinds))]))
        for number, optimizer in enumerate(order):
            relative = next((each for each in order[:number] if _ratio(kinds[optimizer], kinds[each])), None)
            if relative is None:
                centre, spread, below = self._guess(kinds[optimizer])
                centre = centre + usual * math.log2(share) - usual_late * (1 - _fullness(share))
            else:
                centre = best[:, relative] + math.log2(_ratio(kinds[optimizer], kinds[relative]))
                spread, below = _OCTAVES_AROUND_A_RELATIVE, 1
            draws = _HEAVY_TAILED[number % 14]
            leader = next((each for each in by_promise if each.optimizer == optimizer), None)
            near = math.log2(leader.rate) + drift * math.log2(self._longest / leader.length) if leader else centre
            best[:, optimizer] = near + spread * draws
            deviations = (best[:, optimizer] - centre) / spread
            log_weights += _log_density(np.where(deviations < 0, deviations / below, deviations)) - _log_density(draws)
        steepness, ceiling = _STEEPNESS * np.exp(0.6 * _NORMAL[0]), _CEILING * np.exp(0.7 * _NORMAL[1])
        late = usual_late + _LATE_SPREAD * _HEAVY_TAILED[-2]
        worlds = Worlds(
            best, drift, late, _WANDER * _NORMAL[3:].T, steepness, ceiling, deepening=0.15 + 0.2 * _NORMAL[2]
        )
        diverged = [each for each, score in self._ended.items() if score == math.inf]
        too_near = 3 * (1.5 - self._octaves_above_best(worlds, diverged))  # the best lies well below such a rate
        return worlds, log_weights - np.logaddexp(0, too_near).sum(1)

    def _guess(self, kind: OptimizerKind) -> tuple[Array, float, float]:
        """Before any trial: the best octave in a full run, its spread, and the share of that spread below it."""
        request, near = self._request, self._request.near
        if near and (ratio := _ratio(kind, request.kind(near.optimizer_spec))):
            return np.log2(near.policy.peak * ratio), _OCTAVES_AROUND_A_RELATIVE, 1
        ratio = _ratio(kind, request.task.optimizer_kind)
        if request.own_rate and ratio:
            return np.log2(request.own_rate * ratio * _PEAK_OVER_OWN_RATE), _OCTAVES_AROUND_A_GUESS, _NARROWER_BELOW
        usual = kind.usual_rate * (1 if kind.averages else kind.peak_over_adams or 1)
        return np.log2(usual * _PEAK_OVER_OWN_RATE), _OCTAVES_AROUND_A_GUESS, 1

    def _best_octaves(self, worlds: Worlds, optimizers: np.ndarray, lengths: np.ndarray) -> Array:
        on_the_line = worlds.best[:, optimizers] + worlds.drift[:, None] * np.log2(lengths / self._longest)
        full = self._request.task.steps
        wander = worlds.wander[:, np.round(np.log2(lengths)).astype(int) % 4] * (lengths != self._longest)
        return np.asarray(
            on_the_line + wander + worlds.late[:, None] * (_fullness(lengths / full) - _fullness(self._longest / full))
        )

    def _octaves_above_best(self, worlds: Worlds, candidates: Sequence[Candidate]) -> Array:
        optimizers = np.array([each.optimizer for each in candidates], dtype=int)
        best = self._best_octaves(worlds, optimizers, np.array([each.length for each in candidates]))
        return np.asarray(np.log2([each.rate for each in candidates]) - best)

    def _bowls(self, worlds: Worlds, candidates: Sequence[Candidate]) -> Array:
        """For each world and candidate, what its rate costs, in depths."""
        above = self._octaves_above_best(worlds, candidates)
        bowl = np.where(above > 0, worlds.steepness[:, None], 1) * above**2 / (1 + np.abs(above) / 3)
        shortening = np.log([self._longest / each.length for each in candidates])
        return np.asarray(np.minimum(bowl, worlds.ceiling[:, None]) * np.exp(worlds.deepening[:, None] * shortening))

    def _covariance(self, candidates: Sequence[Candidate]) -> Array:
        """Of the effects and the misfit, in depths."""
        optimizers = np.array([each.optimizer for each in candidates])
        octaves = np.log2([each.rate for each in candidates])
        rungs = np.log([each.length for each in candidates]) / math.log(3)
        misfit = np.exp(-0.5 * ((octaves[:, None] - octaves) / _MISFIT_OCTAVES) ** 2)
        misfit *= (optimizers[:, None] == optimizers) * _MISFIT_CARRY ** np.abs(rungs[:, None] - rungs)
        return np.asarray(self._space.covariance(candidates) + _MISFIT**2 * misfit)


def usual_drift(steps: int) -> float:
    """The exponent by which the best rate is expected to move, as a run of so many steps gets longer."""
    return float(np.interp(math.log(steps), np.log(list(_USUAL_DRIFTS)), list(_USUAL_DRIFTS.values())))


def _fullness(share: Array | float) -> Array:
    """From 0 for a ninth of a run, or less, to 1 for a full one."""
    return np.asarray(np.maximum(0, 1 + np.log(share) / math.log(9)))


def _ratio(ours: OptimizerKind, theirs: OptimizerKind) -> float:
    """Return the usual ratio of two optimizers' best peaks, or 0 if one says nothing of the other."""
    if ours.peak_over_adams and theirs.peak_over_adams:
        return ours.peak_over_adams / theirs.peak_over_adams
    return float(ours.has_rates_of(theirs))


def _log_density(deviations: Array) -> Array:
    """Student's t with 4 degrees of freedom, whose heavy tails let clear evidence overrule the prior."""
    return np.asarray(-2.5 * np.log1p(deviations**2 / 4))


def _sample(log_likelihood: Array, log_prior: Array) -> np.ndarray:
    """Indices into the flattened weights, at even steps through their sum.

    Many trials can leave one world with all the weight, and its accidents would then pass for facts. So the
    likelihood is tempered until several count.
    """
    for power in 0.7 ** np.arange(12):
        log_weights = power * log_likelihood + log_prior
        weights = np.exp(log_weights - log_weights.max())
        if weights.sum() ** 2 >= _LEAST_THAT_COUNT * (weights.sum(0) ** 2).sum():
            break
    return np.searchsorted(weights.cumsum(), (np.arange(_KEPT) + 0.5) / _KEPT * weights.sum())
