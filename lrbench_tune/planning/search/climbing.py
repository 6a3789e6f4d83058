"""Finding each optimizer's best rate at one length, by moving its peak until a worse one lies on each side."""

import itertools
import math
from collections.abc import Sequence

from lrbench_tune.planning.ladder import Budget
from lrbench_tune.planning.plan import Plan
from lrbench_tune.planning.rate_range import find_range
from lrbench_tune.planning.search import numbers
from lrbench_tune.planning.search.model import Candidate, OptimizerChoice
from lrbench_tune.planning.search.peak import Hint
from lrbench_tune.planning.search.state import SearchState


def climb(
    state: SearchState,
    optimizers: Sequence[OptimizerChoice],
    length: int,
    count: float,
    factor: float = numbers.CLIMB_FACTOR,
) -> Plan[None]:
    """In at most `count` trials. The first of each family is its pilot, and shows the others where to begin."""
    pilots = {state.family(each): each for each in reversed(optimizers)}
    waiting = [each for each in optimizers if each not in pilots.values()]
    for number in range(numbers.MOST_CLIMBING_ROUNDS):
        for follower in list(waiting):
            pilot = pilots[state.family(follower)]
            if number >= numbers.ROUNDS_FOR_A_PILOT or is_bracketed(state, pilot):
                _follow(state, follower, pilot, length)
                waiting.remove(follower)
        active = [each for each in state.model.lags(list(optimizers)) if each not in waiting]
        active.sort(key=lambda each: bool(state.model.curve(each, length)))  # none is left untried for long
        wanted = [[Candidate(each, rate) for rate in _next_rates(state, each, length, factor)] for each in active]
        in_turn = filter(None, itertools.chain(*itertools.zip_longest(*wanted)))
        count -= yield from state.train(in_turn, length, count)


def range_test(state: SearchState, length: int, allowance: float) -> Plan[None]:
    """Fixed rates over a wide range, in runs so short that it pays only where a trial starts at little cost."""
    task, optimizer = state.task, state.request.optimizers[0]
    steps = task.length_near(length / numbers.RUNG_FACTOR)
    price = numbers.RANGE_TEST_RATES * state.cost(steps)
    if not task.overhead < steps < length or price > allowance / 2 or task.takes_only_own:
        return
    budget = Budget(min(allowance / 2, 2 * price), state.budget)
    found = yield from find_range(task, optimizer, state.request.seed, steps, budget)
    if found:
        state.ranges.append(found)
        state.model.range_test = found
        rate = found.best * numbers.PEAK_OVER_FIXED_RATE
        state.model.hints[optimizer] = Hint(rate, length, numbers.OCTAVES_AROUND_ADAMS)


def outward_rates(state: SearchState, optimizer: OptimizerChoice, length: int, factor: float) -> list[float]:
    """Beyond the best rate, on each side on which no worse one is known. A long, steep way is gone faster."""
    curve, floor = state.model.curve(optimizer, length), state.model.floor(optimizer, length)
    if not curve:
        return []
    (lowest, at_lowest), (highest, at_highest) = curve[0], curve[-1]
    if _is_flat(state, optimizer, length):
        if 2**highest < state.kind(optimizer).usual_rate:  # too low to learn anything
            return [2**highest * factor**2]
        if len(curve) > 2:
            return []
    is_steep = len(curve) > 2 and sorted(badness for _, badness in curve)[1] - floor > numbers.STEEP
    if is_steep or floor == math.inf:
        factor *= factor**0.5
    rates = []
    if at_lowest == floor:
        rates.append(2**lowest / factor)
    if at_highest == floor < math.inf:
        rates.append(2**highest * factor)
    return rates


def is_bracketed(state: SearchState, optimizer: OptimizerChoice) -> bool:
    """At any length."""
    return any(
        len(state.model.curve(optimizer, length)) > 2 and not outward_rates(state, optimizer, length, 2)
        for length in list(state.model.trials)
    )


def _follow(state: SearchState, follower: OptimizerChoice, pilot: OptimizerChoice, length: int) -> None:
    ours, theirs = (state.kind(each).peak_over_adams or 1 for each in (follower, pilot))
    rate = state.model.belief(pilot, length).rate(numbers.LIKELY) * ours / theirs
    state.model.hints[follower] = Hint(rate, length, numbers.OCTAVES_AROUND_ADAMS)


def _next_rates(state: SearchState, optimizer: OptimizerChoice, length: int, factor: float) -> list[float]:
    curve = state.model.curve(optimizer, length)
    if not curve:
        return _first_rates(state, optimizer, length, factor)
    lowest, own_rate = 2 ** curve[0][0], state.own_rate(optimizer)
    is_high = own_rate and lowest > max(factor * own_rate, state.kind(optimizer).usual_rate)
    if is_high and _is_flat(state, optimizer, length):  # they may all have collapsed
        return [lowest / factor]
    return outward_rates(state, optimizer, length, factor)[:1]


def _first_rates(state: SearchState, optimizer: OptimizerChoice, length: int, factor: float) -> list[float]:
    middle, has_trials = state.model.belief(optimizer, length).rate(numbers.LIKELY), any(state.model.trials.values())
    if state.model.range_test and not has_trials:
        return [middle, middle * factor]  # so short a run bears a higher rate
    if has_trials or state.request.near:
        return [middle / factor**0.5, middle * factor**0.5]
    return [middle, middle * factor if state.request.own_rate else middle / factor]


def _is_flat(state: SearchState, optimizer: OptimizerChoice, length: int) -> bool:
    badness = [each for _, each in state.model.curve(optimizer, length)]
    return max(badness) - min(badness) < state.model.noise(length)
