"""Compares the rates that ran with those that were meant."""

import math
from collections.abc import Sequence

import numpy as np

from lrbench_tune.results.facts import GroupPlan, Movement
from lrbench_tune.results.tolerance import is_about
from lrbench_tune.scripts.facts.groups import lay_out
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.trace import Group, Rank, Trace

_ROUNDING = 1e-3  # a rate may be held in a tensor of few digits
_ROUNDING_ON_A_GPU = 1e-3  # of a distance after 16 updates, where sums are taken in no fixed order
_GUESS_TOLERANCE, _SHARE_OF_WRONG_RATES = 0.05, 0.05


def wrong_rate(trace: Trace, rate_table: RateTable, since: int = 0) -> str | None:
    """Describe the first update from the round `since` on, on any rank, that did not have the rate set for it."""
    for number, rank in trace.ranks.items():
        for group in rank.groups.values():
            plan = rate_table.plans.get(group.name)
            if rate_table.factor is None and not (plan and plan.height):  # its plan was made as the run went on
                continue
            used, meant = np.asarray(group.used_rates), _meant(group, rate_table, plan)
            is_wrong = ~np.isclose(used, meant, rtol=_ROUNDING, atol=1e-12, equal_nan=True)
            for index in np.flatnonzero(is_wrong & (np.asarray(group.rounds) >= since))[:1]:
                where = f" on rank {number}" if number else ""
                return (
                    f"Update {index + 1:,} of its group {group.name}{where} ran at a rate of {used[index]:.3g}, and "
                    f"{meant[index]:.3g} was meant: its optimizer sets the rate itself, inside step()."
                )
    return None


def wrongly_planned_groups(rank: Rank, rate_table: RateTable) -> list[str]:
    """Return the groups that no baseline had shown, and whose rates the whole run now shows to have been wrong."""
    guessed = [group for group in rank.groups.values() if group.name not in rate_table.plans]
    if rate_table.factor is not None or not guessed:
        return []
    hindsight = {plan.name: plan for plan in lay_out(rank).groups}

    def is_wrong(group: Group) -> bool:
        plan = hindsight.get(group.name)
        if plan is None:
            return True
        plan = GroupPlan(plan.name, rate_table.steps if plan.length else 0, plan.height)
        is_right = np.isclose(group.used_rates, _meant(group, rate_table, plan), rtol=_GUESS_TOLERANCE)
        return bool(np.mean(~is_right) > _SHARE_OF_WRONG_RATES)

    return [group.name for group in guessed if is_wrong(group)]


def share_done(rank: Rank, rate_table: RateTable) -> float:
    """Return the updates made over those that the policy was laid over: exactly 1 if they are about equal."""
    if rate_table.plans:
        plans = [plan for plan in rate_table.plans.values() if plan.length]
        ends = [(_end(rank.groups.get(plan.name), rate_table, plan), plan.end) for plan in plans]
    elif rate_table.layout or not rate_table.steps:
        ends = [(rank.rounds, rate_table.layout.rounds if rate_table.layout else rank.rounds)]
    else:
        plans = [plan for plan in lay_out(rank).groups if plan.length and plan.end == plan.length]
        ends = [(max(rank.groups[plan.name].counts) + 1, rate_table.steps) for plan in plans]
    amiss = []
    for made, meant in ends:
        with_skipped = min(made + rank.skipped, meant) if made < meant else made  # they may make up for a shortfall
        if not is_about(with_skipped, meant):
            amiss.append((made, meant))
    return sum(made for made, _ in amiss) / sum(meant for _, meant in amiss) if amiss else 1


def without_effect(ours: Sequence[Movement], baselines: Sequence[Movement], is_deterministic: bool) -> list[str]:
    """Return the groups whose weights moved just as in the baseline, from the same seed, despite other rates."""
    tolerance = 1e-6 if is_deterministic else _ROUNDING_ON_A_GPU
    theirs = {each.group: each for each in baselines if each.distance}
    return [
        each.group
        for each in ours
        if each.group in theirs
        and math.isclose(each.distance, theirs[each.group].distance, rel_tol=tolerance)
        and not math.isclose(each.rate_sum, theirs[each.group].rate_sum, rel_tol=0.05)
    ]


def _end(group: Group | None, rate_table: RateTable, plan: GroupPlan) -> int:
    """Return how far into its plan a group has come. Under the script's own rates, every count begins at 0."""
    if group is None:
        return 0
    return group.counts[-1] + 1 + (0 if rate_table.factor is None else plan.start)


def _meant(group: Group, rate_table: RateTable, plan: GroupPlan | None) -> np.ndarray:
    own, used = np.asarray(group.own_rates), np.asarray(group.used_rates)
    if rate_table.factor is not None:
        return own * rate_table.factor
    if plan is None or not plan.length:
        return own
    is_frozen = (own == 0) & (used == 0)
    return np.where(is_frozen, 0, rate_table.rates(np.asarray(group.counts), plan.length) * plan.height)
