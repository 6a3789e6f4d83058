"""How a budget is split between full runs and miniatures, and how long those are."""

import math
from typing import NamedTuple

from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.results.profile import TaskProfile

_LEAST_FOR_MINIATURES = 1.0  # runs: about what it takes to tell optimizers and peaks apart
_SHARE_FOR_MINIATURES = 0.25  # of a larger budget; only full runs show overfitting, so they get the rest
_FINALISTS_TO_KEEP = 2
_RUNG_FACTOR = 3  # between lengths: near enough for the best peak to carry over
_LONGEST_MINIATURE = 1 / 3  # of a run; a longer one costs too much beside a full run that could win
_DEAREST_MINIATURE = 0.7  # of a full run, start-up included
_LEAST_STEPS = 15  # in fewer there is no room for warm-up and decay
_STEPS_FOR_A_FURTHER_RUNG = 100  # a third rung, far from the full length, must itself be a fair run
_TRIALS_TO_CLIMB = 4  # on the first rung: two to find the way, one to get there, and one beyond
_TRIALS_TO_FOLLOW = 3  # for each further optimizer, which begins where the first ended
_TRIALS_TO_COMPARE = 3  # on each later rung


class Rung(NamedTuple):
    """The miniatures of one length."""

    length: int
    share: float  # of what is left for miniatures when its turn comes


class Split(NamedTuple):
    """How a budget is spent. With `runs_wanted` for miniatures, no optimizer and no rung would be left out."""

    rungs: list[Rung]
    finalists: int
    runs_wanted: float


def split(request: SearchRequest) -> Split:
    """Return the number of finalists, and the longest rungs at which the wanted trials fit in the budget."""
    task = request.task
    full_cost = task.steps + task.overhead
    runs = request.runs
    climbs, compares = _trials_wanted(request)
    least = shortest_length(task)
    wanted = (climbs * (least + task.overhead) + compares * (_RUNG_FACTOR * least + task.overhead)) / full_cost
    if least + task.overhead > _DEAREST_MINIATURE * full_cost and not request.predicts:
        return Split([], math.floor(runs), wanted)
    finalists = 0 if request.predicts else _finalists(request, runs)
    allowance = (runs - finalists) * full_cost
    if request.predicts:  # it must answer, so its miniatures shrink until a climb fits
        fitting = allowance / _TRIALS_TO_CLIMB - task.overhead
        worth_a_start = min(task.overhead / _RUNG_FACTOR, task.steps / _RUNG_FACTOR**2)
        least = min(least, task.length_near(max(fitting, worth_a_start, _LEAST_STEPS if task.overhead else 1)))
    elif allowance < least + task.overhead:
        return Split([], finalists, wanted)
    # The longest rung at which all the trials that are wanted fit.
    longest = (allowance - (climbs + compares) * task.overhead) / (compares + climbs / _RUNG_FACTOR)
    longest = min(max(longest, least), max(least, _LONGEST_MINIATURE * task.steps))
    lengths = [task.length_near(longest)]
    for fewest in (least, max(least, _STEPS_FOR_A_FURTHER_RUNG)):
        shorter = task.length_near(max(fewest, lengths[0] / _RUNG_FACTOR))
        if 2 * (shorter + task.overhead) <= lengths[0] + task.overhead:
            lengths.insert(0, shorter)
    costs = [(length + task.overhead) * (compares if number else climbs) for number, length in enumerate(lengths)]
    rungs = [Rung(length, costs[number] / sum(costs[number:])) for number, length in enumerate(lengths)]
    return Split([rung for rung in rungs if rung.length < task.steps], finalists, wanted)


def has_miniatures(task: TaskProfile, runs: float) -> bool:
    """Whether so many runs pay for the few miniatures that it takes to bracket a rate."""
    return _TRIALS_TO_CLIMB * (shortest_length(task) + task.overhead) <= runs * (task.steps + task.overhead)


def shortest_length(task: TaskProfile) -> int:
    """Return the shortest miniature that has enough steps to be a schedule, and is worth its start-up."""
    return task.length_near(max(min(_LEAST_STEPS, _LONGEST_MINIATURE * task.steps), task.overhead))


def _finalists(request: SearchRequest, runs: float) -> int:
    least = len(request.optimizers) if request.compares else 1
    for_miniatures = max(_LEAST_FOR_MINIATURES, _SHARE_FOR_MINIATURES * runs)
    finalists = min(math.floor(runs), max(least, round(runs - for_miniatures)))
    # Where trials start slowly, a climb in miniatures does more than a third finalist would.
    task = request.task
    climb = _TRIALS_TO_CLIMB * (shortest_length(task) + task.overhead) / (task.steps + task.overhead)
    beside_a_climb = math.floor(runs - climb)
    return min(finalists, beside_a_climb) if beside_a_climb >= max(least, _FINALISTS_TO_KEEP) else finalists


def _trials_wanted(request: SearchRequest) -> tuple[int, int]:
    """Return how many trials are wanted on the first rung, and on each later one."""
    optimizers = len(request.optimizers) if request.compares else min(3, len(request.optimizers))
    climbs = _TRIALS_TO_CLIMB + _TRIALS_TO_FOLLOW * (optimizers - 1) + 1
    # One more each for a rival optimizer, a weight decay, and a prediction's miniature of the baseline.
    further = [optimizers > 1, "weight_decay" in request.vary, request.predicts].count(True)
    return climbs, _TRIALS_TO_COMPARE + further
