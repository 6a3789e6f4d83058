"""What a search's miniatures measured, and what it predicts from them."""

import math
from collections.abc import Sequence

import numpy as np

from lrbench_tune.planning.search import numbers
from lrbench_tune.planning.search.model import Model, OptimizerChoice
from lrbench_tune.planning.search.stages import Stages
from lrbench_tune.results.findings import Prediction
from lrbench_tune.results.record import Record
from lrbench_tune.results.tolerance import is_about


def prediction_of(stages: Stages, baseline: str | None, own: Sequence[Record] = ()) -> Prediction | None:
    """`own` are the baseline's miniatures, one for each seed. None if no other miniature trained."""
    model, task, favourite = stages.state.model, stages.state.task, stages.favourite()
    tried = [
        (candidate, record)
        for length, trials in model.trials.items()
        for candidate, record in trials.items()
        if candidate.optimizer == favourite.optimizer and model.badness(record) < math.inf and length < task.steps
    ]
    if not tried:
        return None
    leader, best = max(
        tried, key=lambda pair: (pair[1].steps, pair[0].variant == favourite.variant, -model.badness(pair[1]))
    )
    own = [each for each in own if is_about(each.steps, best.steps) and each.status != "failed"]
    yours = own[0] if own else None
    if task.may_learn_by_heart:
        favourite = favourite._replace(rate=min(favourite.rate, _safe_rate(stages, leader.rate, best.steps)))
    recipe = stages.state.trial(stages.state.allowed(favourite, task.steps), task.steps).recipe
    gain = model.badness(yours) - model.badness(best) if yours and yours.metrics else 0
    below, above = _octaves_about_as_good(stages, favourite.optimizer, numbers.ABOUT_AS_GOOD * gain)
    return Prediction(
        recipe=str(recipe),
        low=float(f"{recipe.policy.peak / 2**below:.2g}"),
        high=float(f"{recipe.policy.peak * 2**above:.2g}"),
        length=best.steps,
        measured=best.key,
        baseline=baseline,
        baseline_measured=yours.key if yours else None,
        has_signal=_tells_recipes_apart(model, own) and _leads_beyond_luck(model, best, own),
    )


def _safe_rate(stages: Stages, rate: float, length: int) -> float:
    """At which a full run goes no further than the best miniature did, or than the user's own rate takes it."""
    state = stages.state
    own = (state.own_rate(None) or 0) * (1 if state.shapes.kept else numbers.PEAK_OVER_FIXED_RATE)
    return max(own, rate * length / state.task.steps)


def has_a_clear_lead(model: Model, prediction: Prediction, own: Sequence[Record]) -> bool:
    """Of the best miniature over the baseline's. Without a baseline there is nothing to fall back on."""
    best = next(each for each in model.trials[prediction.length].values() if each.key == prediction.measured)
    yours = [model.badness(each) for each in own if each.key == prediction.baseline_measured]
    margin = numbers.CLEAR * model.noise(prediction.length)
    return not own or (bool(yours) and yours[0] - model.badness(best) > margin)


def _tells_recipes_apart(model: Model, own: Sequence[Record]) -> bool:
    """Not if the trials of each length all scored alike, within the noise."""
    is_compared = False
    for length, trials in model.trials.items():
        records = (*trials.values(), *(each for each in own if is_about(each.steps, length)))
        badness = [model.badness(each) for each in records if each.status != "failed"]
        is_compared |= len(badness) > 1
        if badness and not max(badness) - min(badness) <= model.noise(length):
            return True
    return not is_compared


def _leads_beyond_luck(model: Model, best: Record, own: Sequence[Record]) -> bool:
    """Where the baseline has two seeds, the best must beat the better of them by more than they differ."""
    if len(own) < 2:
        return True
    better, worse = sorted(map(model.badness, own))
    luck = max(worse - better if worse < math.inf else 0, numbers.LEAST_LUCK)
    return better - model.badness(best) > luck


def rate_error(stages: Stages, yours: Sequence[Record] = ()) -> float:
    """The badness by which the best rate might beat the one chosen, from the rise to the best trial's neighbours.

    If no worse rate is known on one side, it is as much as the last step towards that side has gained, or more.
    """
    model, optimizer, errors = stages.state.model, stages.choice().optimizer, []
    for length in sorted(model.trials, reverse=True):
        own = [
            (math.log2(r.policy.peak), model.badness(r))
            for r in yours
            if r.steps == length and r.policy.peak and r.metrics
        ]
        curve = sorted({**dict(own), **dict(model.curve(optimizer, length))}.items())
        index = min(range(len(curve)), key=lambda each: curve[each][1], default=0)
        neighbours = [*curve[max(0, index - 1) : index], *curve[index + 1 : index + 2]]
        rises = [(min(1, badness - curve[index][1]), octave - curve[index][0]) for octave, badness in neighbours]
        if len(rises) == 2:
            return round(math.prod(max(rise, 1e-6) / way**2 for rise, way in rises) ** 0.5 * numbers.OCTAVES_OFF**2, 4)
        errors += [rise for rise, _ in rises]
    return round(max([numbers.USUAL_RATE_ERROR, *errors[:1]]), 4) if errors else numbers.UNKNOWN_RATE_ERROR


def _octaves_about_as_good(stages: Stages, optimizer: OptimizerChoice, tolerance: float) -> tuple[float, float]:
    """Below and above the best, on the longest rung that has a curve to go by."""
    model = stages.state.model
    curves = [(length, model.curve(optimizer, length)) for length in model.trials]
    length, curve = max(curves, key=lambda pair: (min(3, len(pair[1])), pair[0]))
    if not curve:
        return 0, 0
    octaves, badness = np.array([(octave, min(value, 1e3)) for octave, value in curve]).T
    grid = np.arange(octaves[0], octaves[-1] + 0.01, 0.05)
    tolerance = max(tolerance, numbers.CLEAR * model.noise(length))
    # Between two trials a bowl rises with the square of the distance.
    good = grid[np.interp(grid, octaves, np.sqrt(badness - badness.min())) <= math.sqrt(tolerance)]
    best = octaves[badness.argmin()]
    return float(best - good.min(initial=best)), float(good.max(initial=best) - best)
