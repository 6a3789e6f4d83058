"""What a search's miniatures measured, and what it predicts from them."""

import math
from collections.abc import Sequence

import numpy as np

from lrbench_tune.planning.search.scores import Scores
from lrbench_tune.planning.search.space import Candidate
from lrbench_tune.planning.search.state import SearchState
from lrbench_tune.policies.recipe import recipe_of
from lrbench_tune.results.findings import Prediction
from lrbench_tune.results.record import Record
from lrbench_tune.results.tolerance import is_about

_CLEAR = 2  # times the noise
_ABOUT_AS_GOOD = 0.1  # of the gain at the miniature's length, for the range of peaks that is stated
_LEAST_LUCK = 0.05  # in the log score of a reward or of a GAN, even if two seeds happen to agree
_EPOCHS_WITH_NO_LEEWAY = 128  # the public programs that overfitted had about as many, or more
_PEAK_OVER_OWN_RATE = 1.6  # warm-up and decay at that peak go as far as a fixed rate does
_TUNED_OVER_USUAL, _STEPS_OF_A_FAIR_RUN = 3.5, 100


def prediction_of(state: SearchState, baseline: str | None, own: Sequence[Record] = ()) -> Prediction | None:
    """Predict the full run's recipe, or None if no miniature trained. `own` are the baseline's, one for each seed."""
    scores, full = state.scores, state.task.steps
    favourite = state.favourite(full)
    tried = {c: record for c, record in scores.records.items() if c.length < full and scores.of(record) < math.inf}
    if not tried:
        return None
    leader = min(tried, key=lambda each: (-each.length, each.optimizer != favourite.optimizer, scores.of(tried[each])))
    best = tried[leader]
    own = [each for each in own if is_about(each.steps, best.steps) and each.status != "failed"]
    if state.task.may_learn_by_heart:
        favourite = state.allowed(favourite._replace(rate=min(favourite.rate, _wary_rate(state, leader))))
    favourite = state.allowed(
        favourite._replace(rate=min(favourite.rate, _near_a_tuned_rate(state, favourite, leader)))
    )
    trial = state.trial(favourite)
    gain = scores.of(own[0]) - scores.of(best) if own and own[0].metrics else 0
    below, above = _octaves_about_as_good(
        state, leader, max(_ABOUT_AS_GOOD * min(gain, 1), _CLEAR * scores.noise(best.steps))
    )
    return Prediction(
        recipe=str(recipe_of(trial.optimizer, trial.policy)),
        low=float(f"{trial.policy.peak / 2**below:.2g}"),
        high=float(f"{trial.policy.peak * 2**above:.2g}"),
        length=best.steps,
        measured=best.key,
        baseline=baseline,
        baseline_measured=own[0].key if own else None,
        has_signal=_tells_recipes_apart(scores, own) and _leads_beyond_luck(scores, best, own),
    )


def has_a_clear_lead(scores: Scores, prediction: Prediction, own: Sequence[Record]) -> bool:
    """Whether the best miniature beats the baseline's by more than the noise. Without a baseline it does."""
    best = next(each for each in scores.records.values() if each.key == prediction.measured)
    yours = [scores.of(each) for each in own if each.key == prediction.baseline_measured]
    return not own or (bool(yours) and yours[0] - scores.of(best) > _CLEAR * scores.noise(prediction.length))


def any_matches(state: SearchState, full_run: Record) -> bool:
    """Whether some miniature scored as well as that run."""
    goal = state.task.goal
    wanted = goal.merit(full_run.metrics[goal.name])
    miniatures = (each.metrics for each in state.scores.records.values())
    return any(goal.merit(metrics[goal.name]) >= wanted for metrics in miniatures if goal.name in metrics)


def _wary_rate(state: SearchState, leader: Candidate) -> float:
    """Return a rate that moves the weights no further in a full run than the best miniature or the user's run does.

    The fewer the epochs, the likelier a model is still short of training, so the further it may go beyond that.
    """
    request = state.request
    own = (request.own_rate or 0) * (1 if request.kept_shape else _PEAK_OVER_OWN_RATE)
    leeway = max(1, _EPOCHS_WITH_NO_LEEWAY / state.task.passes)
    return leeway * max(own, leader.rate * leader.length / state.task.steps)


def _near_a_tuned_rate(state: SearchState, favourite: Candidate, leader: Candidate) -> float:
    """Return the highest rate to believe, or infinity if nothing speaks against the miniatures.

    One who runs Adam far above its usual rate has found that in full runs. Very short runs can want ten times more.
    """
    own, kind, rate = state.task.optimizer_kind, state.space.kinds[favourite.optimizer], state.request.own_rate or 0
    is_tuned = rate > _TUNED_OVER_USUAL * own.usual_rate
    if is_tuned and leader.length < _STEPS_OF_A_FAIR_RUN and own.peak_over_adams and kind.peak_over_adams:
        return _PEAK_OVER_OWN_RATE * rate * kind.peak_over_adams / own.peak_over_adams
    return math.inf


def _octaves_about_as_good(state: SearchState, leader: Candidate, tolerance: float) -> tuple[float, float]:
    """Below and above the best rate at the leader's length, but little further than the trials have gone."""
    rates = [each.rate for each in state.scores.records if each.optimizer == leader.optimizer]
    octaves = np.arange(math.log2(min(rates)) - 0.5, math.log2(max(rates)) + 0.51, 0.1)
    expected, _ = state.model.predict([leader._replace(rate=2**each) for each in octaves])
    good, best = octaves[expected <= expected.min() + tolerance / state.model.depth], octaves[expected.argmin()]
    return float(best - good.min()), float(good.max() - best)


def _tells_recipes_apart(scores: Scores, own: Sequence[Record]) -> bool:
    """Whether the trials of some length differ by more than the noise."""
    is_compared = False
    for length in scores.lengths:
        records = (*scores.at(length).values(), *(each for each in own if is_about(each.steps, length)))
        values = [scores.of(each) for each in records if each.status != "failed"]
        is_compared |= len(values) > 1
        if values and not max(values) - min(values) <= scores.noise(length):
            return True
    return not is_compared


def _leads_beyond_luck(scores: Scores, best: Record, own: Sequence[Record]) -> bool:
    """Where the baseline has two seeds, the best must beat the better of them by more than they differ."""
    if len(own) < 2:
        return True
    better, worse = sorted(map(scores.of, own))
    luck = max(worse - better if worse < math.inf else 0, _LEAST_LUCK)
    return better - scores.of(best) > luck
