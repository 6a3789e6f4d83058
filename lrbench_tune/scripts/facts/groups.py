"""Works out how to lay a policy over a script's parameter groups, from their updates and the script's own rates.

Groups that step in turn, or that go on from one another's weights, are one *training*, which a policy spans. Folds and
seeds are separate trainings, and each gets the whole policy. A rate finder, and anything else that is short beside the
longest training, is left alone.
"""

import itertools
from bisect import bisect_left
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from lrbench_tune.results.facts import GroupPlan, Layout
from lrbench_tune.scripts.trace import Group, Rank

Training = list[Group]

_LEAST_SHARE = 0.15  # of the longest training
_MOST_GROUPS, _MOST_TRAININGS = 1000, 30
_MOST_COMPARED = 8
_SWEEP_UPDATES, _SWEEP_RISE = 8, 100
_RATE_IS_ONLY_A_START = ("rprop",)


def lay_out(rank: Rank) -> Layout:
    """Return a plan for each of the rank's parameter groups, with the run's length and any obstacle to a policy."""
    groups = list(rank.groups.values())
    if len(groups) > _MOST_GROUPS:
        return Layout((), rank.rounds, rank.rounds, obstacle=f"it builds over {_MOST_GROUPS:,} parameter groups")
    trainings = _trainings(groups)
    reference = _reference(trainings[0])
    plans = {plan.name: plan for training in trainings for plan in _plans(training, reference)}
    return Layout(
        groups=tuple(plans.get(group.name, GroupPlan(group.name)) for group in groups),
        length=max(len(_rounds(training)) for training in trainings),
        rounds=rank.rounds,
        trainings=len(trainings),
        obstacle=_obstacle(trainings, rank.rounds),
    )


def plans_so_far(rank: Rank, length: int) -> list[GroupPlan]:
    """Return plans for the latest training of a run that is still going, taking it to last `length` updates."""
    latest = max(rank.groups.values(), key=lambda group: group.calls[-1])
    if _is_sweep(latest):
        return [GroupPlan(latest.name)]

    def belong_together(earlier: Group, later: Group) -> bool:
        """Also join a new group to an unfinished one that has just stepped: nothing shows yet whether that goes on."""
        is_newcomer = later.calls[0] == latest.calls[-1] and later.rounds[0] == earlier.rounds[-1]
        goes_on = earlier.calls[-1] + 1 == later.calls[0] and earlier.counts[-1] + 1 < length
        return _belong_together(earlier, later) or (is_newcomer and goes_on)

    trainings = _joined(list(rank.groups.values()), belong_together)
    training = next(each for each in trainings if any(group is latest for group in each))
    resumed_at = training[0].counts[0]
    plans = _plans(training, _reference(training))
    starts = [plan.start + resumed_at if plan.start else 0 for plan in plans]
    return [GroupPlan(plan.name, length, plan.height, start, length) for plan, start in zip(plans, starts, strict=True)]


def own_rates(rank: Rank, layout: Layout) -> list[float]:
    """Return the script's own schedule as a policy's rates, by round: those of its first training's largest groups."""
    plans = {plan.name: plan for plan in layout.groups}
    training = _trainings(list(rank.groups.values()))[0]
    rounds = _rounds(training)
    rates = np.zeros(len(rounds))
    for group in sorted(training, key=lambda group: group.parameters):
        own = np.asarray(group.own_rates) / (plans[group.name].height or 1)
        places = np.searchsorted(rounds, group.rounds)
        for_each_round = own[np.searchsorted(places, np.arange(places[0], places[-1] + 1), "right") - 1]
        is_frozen = (for_each_round == 0) & _begins_frozen(group)
        span = rates[places[0] : places[-1] + 1]
        span[~is_frozen] = for_each_round[~is_frozen]
    return [float(f"{rate:.15g}") for rate in rates]


def _trainings(groups: Sequence[Group]) -> list[Training]:
    """Return the trainings that a policy applies to, in the order in which they begin."""
    trainings = _joined(groups, _belong_together)
    longest = max(len(_rounds(training)) for training in trainings)
    kept = (training for training in trainings if len(_rounds(training)) >= _LEAST_SHARE * longest)
    return sorted(kept, key=lambda training: training[0].calls[0])


def _joined(groups: Sequence[Group], belong_together: Callable[[Group, Group], bool]) -> list[Training]:
    trainings: list[Training] = []
    for group in [each for each in groups if not _is_sweep(each)] or groups:
        joined = [training for training in trainings if any(belong_together(each, group) for each in training)]
        trainings = [training for training in trainings if not any(training is each for each in joined)]
        trainings.append(sorted([*itertools.chain(*joined), group], key=lambda each: each.calls[0]))
    return trainings


def _is_sweep(group: Group) -> bool:
    """Return whether the group's rate does little but rise by one factor, as a rate finder's and no warm-up's does."""
    rates = np.asarray(group.own_rates)
    if len(rates) < _SWEEP_UPDATES or rates[1:].min() <= 0 or rates[-1] < _SWEEP_RISE * rates[1:].min():
        return False
    growth = rates[2:] / rates[1:-1]
    return bool(np.mean(np.isclose(growth, np.median(growth), rtol=1e-3) & (growth > 1)) > 0.8)


def _belong_together(earlier: Group, later: Group) -> bool:
    if later.follows == earlier.name:
        return True
    return earlier.pid == later.pid and _steps_within(earlier, later)


def _steps_within(first: Group, second: Group) -> bool:
    index = bisect_left(first.calls, second.calls[0])
    return index < len(first.calls) and first.calls[index] <= second.calls[-1]


def _rounds(training: Training) -> NDArray[np.int64]:
    distinct = {(group.calls[0], len(group.calls)): group.rounds for group in training}
    return np.unique(np.concatenate(list(distinct.values())))


def _reference(training: Training) -> Group:
    """Return the group whose rate the policy gives: the first that does not begin frozen."""
    return min(training, key=lambda group: (_begins_frozen(group), not any(group.own_rates)))


def _begins_frozen(group: Group) -> bool:
    """Return whether the group's first rates are all 0. A warm-up from 0 leaves that at once."""
    return not any(group.own_rates[:3])


def _plans(training: Training, reference: Group) -> list[GroupPlan]:
    own_reference = _reference(training)
    planned = [(own_reference, _rate_ratio(own_reference, [(reference, reference.scale or 1)]))]
    rounds, plans = _rounds(training), dict[str, GroupPlan]()
    for group in training:
        places = np.searchsorted(rounds, group.rounds)
        pause = int(np.diff(places).max(initial=1))  # a group that steps in bursts may wait that long at either end
        period = (places[-1] - places[0]) / (len(places) - 1) if places[-1] > places[0] else 1
        before, after = (
            round(gap / period) if gap >= pause else 0 for gap in (places[0], len(rounds) - 1 - places[-1])
        )
        end = before + max(group.counts) + 1 - group.counts[0]
        leader = next((each for each in training if each.name == group.follows), training[0])
        behind = 0
        if before:
            lead = plans[leader.name]
            count = lead.start + bisect_left(leader.calls, group.calls[0])
            behind = round(count / lead.length * (end + after)) - before
        height = _rate_ratio(group, planned)
        planned.append((group, height))
        plans[group.name] = GroupPlan(
            group.name, end + after, height, before, end, leader.name if before else "", behind
        )
    return list(plans.values())


def _rate_ratio(group: Group, planned: list[tuple[Group, float]]) -> float:
    """Return the group's rate over the policy's: by an earlier group that shares its schedule, or else by the peaks."""
    reference, level = planned[0]
    distinct = {
        (each.calls[0], max(each.own_rates)): (each, height) for each, height in reversed(planned[:_MOST_COMPARED])
    }
    for other, height in reversed(distinct.values()):
        if ratio := _steady_ratio(group, other):
            return float(f"{ratio * height:.7g}")
    return float(f"{level * _peak_ratio(group, reference):.7g}")


def _peak_ratio(group: Group, reference: Group) -> float:
    """Return the ratio of the two groups' highest rates.

    While the reference warms up, the other may have arrived, or both may have set out from one rate. The rates that
    they were built with then give a limit.
    """
    ours, theirs = max(group.own_rates), max(reference.own_rates)
    built = [max(peak, each.declared_rate * each.scale) for peak, each in ((ours, group), (theirs, reference))]
    as_built = built[0] / built[1] if built[1] else group.scale / (reference.scale or 1)
    if not theirs:
        return as_built
    is_warming_up = reference.own_rates.index(theirs) == len(reference.own_rates) - 1
    return min(ours / theirs, as_built) if is_warming_up else ours / theirs


def _steady_ratio(group: Group, other: Group) -> float | None:
    """Return a ratio of the groups' rates that holds for most of their common updates while the rates change."""
    _, ours, theirs = np.intersect1d(group.rounds, other.rounds, return_indices=True)
    own, others = np.asarray(group.own_rates)[ours], np.asarray(other.own_rates)[theirs]
    both = (own > 0) & (others > 0)
    if not both.any():
        return None
    ratios = own[both] / others[both]
    usual = float(np.sort(ratios)[len(ratios) // 2])
    holds = np.isclose(ratios, usual, rtol=1e-5)
    return usual if holds.mean() >= 0.5 and np.ptp(others[both][holds]) else None


def _obstacle(trainings: list[Training], rounds: int) -> str:
    groups = list(itertools.chain(*trainings))
    if len(trainings) > _MOST_TRAININGS:
        return f"it trains {len(trainings):,} times with a new optimizer on new weights"
    if len(_rounds(groups)) < rounds / 2:
        return "most of its updates belong to short trainings beside the longest"
    if any(group.name.startswith(_RATE_IS_ONLY_A_START) for group in groups):
        return "its optimizer reads the rate only once"
    for first, second in itertools.combinations(trainings, 2):
        are_alike = [len(group.calls) for group in first] == [len(group.calls) for group in second]
        if first[0].pid != second[0].pid and _steps_within(first[0], second[0]) and not are_alike:
            return "processes that train side by side cannot be told apart"
    return ""
