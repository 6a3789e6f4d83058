"""The search for one optimizer: range test, two rungs of miniatures, then finalists in full.

A miniature is a whole schedule squeezed into fewer steps. Schedules are only ever compared at their
ends, because the eventual winner is still at a high rate in mid-run. docs/search.md gives the method.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from lrbench_tune.policies import Policy
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.policies.sampling import COMPOSITE, FAMILIES, RandomDraw, draw_shape, functions_in
from lrbench_tune.results.findings import LRRange
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.tuning.plan import Plan, Trial
from lrbench_tune.workflows.ladder import Budget, best_rate, climb, score
from lrbench_tune.workflows.proposals import STRONG_SHAPES, Proposer
from lrbench_tune.workflows.range_test import find_range, grid_around, usual_rate

_SHARE_FOR_FINALISTS = 0.45
_PEAK_OVER_FIXED_RATE = 2  # warm-up and decay bear a higher peak than a fixed rate does
_PEAK_STEP = 1.8
_PROPOSALS_AT_ONCE = 4


@dataclass(frozen=True)
class Limits:
    """What a search may propose, when the user gives it a space."""

    functions: Sequence[str]
    lr_range: Sequence[float]
    warmup: bool


class Screening:
    def __init__(
        self,
        task: TaskProfile,
        optimizer: str | None,
        seed: int,
        steps: int,
        limits: Limits | None = None,
        starting_policies: Sequence[Policy] = (),
        target: float | None = None,
    ) -> None:
        """`steps` is the budget. `starting_policies` are written for a full run."""
        self._task, self._optimizer, self._seed, self._target = task, optimizer, seed, target
        self._budget, self._limits, self._starting = Budget(steps), limits, starting_policies
        self._tried: dict[int, dict[Policy, Record]] = {}  # by length, then by the policy for a full run
        if limits:
            self._strong: Sequence[Policy] = [draw_shape(RandomDraw(seed), limits.functions, limits.warmup)]
            self._proposer = Proposer(limits.functions, limits.warmup, seed)
        else:
            self._strong = STRONG_SHAPES
            self._proposer = Proposer([*functions_in(*FAMILIES), COMPOSITE], True, seed)

    @property
    def finalists(self) -> list[Trial]:
        return [self._trial(policy, self._task.steps) for policy in self._tried.get(self._task.steps, ())]

    def plan(self) -> Plan[LRRange | None]:
        full = self._task.steps
        short, medium = max(1, full // 9), max(1, full // 3)
        finalists = max(1, round(self._budget.left / full * _SHARE_FOR_FINALISTS))
        reserve = finalists * full

        lr_range, peak = yield from self.find_peak(short, (self._budget.left - reserve) / 3)
        first_rung = (self._budget.left - reserve) * 0.35
        yield from self._screen_shapes(short, peak, int(first_rung // short))
        room = int((self._budget.left - reserve) // medium)
        yield from self._train(self._promoted(short, peak), medium, room)

        candidates = self._promoted(medium, peak) if self._leaders(medium) else self._promoted(short, peak)
        yield from self._train(candidates, full, math.ceil(finalists * 0.6))
        while self._budget.left >= full:
            if not (yield from self._train(self._refinements(peak), full, 2)):
                break
        return lr_range

    def find_peak(self, steps: int, allowance: float) -> Plan[tuple[LRRange | None, float]]:
        """The range test, then the first strong shape at peaks above the best fixed rate."""
        task, lr_range = self._task, None
        rate = usual_rate(self._optimizer or task.optimizer)
        budget = Budget(allowance)
        if range_steps := min(max(1, steps // 3), int(allowance // 16)):
            lr_range = yield from find_range(task, self._optimizer, self._seed, range_steps, budget)
            rate = lr_range.best if lr_range else rate
        peak = self._allowed(rate * _PEAK_OVER_FIXED_RATE)

        def trial_at(peak: float) -> Trial:
            return self._trial(with_peak(self._strong[0], self._allowed(peak)), steps)

        records = yield from climb(trial_at, grid_around(peak, 2, 3), 2, task.metric, budget)
        self._budget.left -= allowance - budget.left
        self._tried[steps] = {with_peak(self._strong[0], self._allowed(p)): record for p, record in records.items()}
        return lr_range, next((self._at_best_peak(leader, steps).peak for leader in self._leaders(steps)), peak)

    def _screen_shapes(self, steps: int, peak: float, room: int) -> Plan[None]:
        known = [*self._starting, *(with_peak(shape, peak) for shape in self._strong[1:])]
        room -= len((yield from self._train(known, steps, math.ceil(room * 0.6))))
        while room > 0:
            count = min(room, max(_PROPOSALS_AT_ONCE, room // 4))
            proposed = [with_peak(p, self._allowed(p.peak)) for p in self._proposer.ask(count, peak)]
            yield from self._train(proposed, steps, count)
            self._proposer.tell([score(self._tried[steps][policy], self._task.metric)[0] for policy in proposed])
            room -= count

    def _promoted(self, steps: int, peak: float) -> Iterator[Policy]:
        """A rung's best shapes. The best peak moves with the run's length, so the leader comes at several."""
        leaders = [self._at_best_peak(leader, steps) for leader in self._leaders(steps)]
        first = leaders[0] if leaders else with_peak(self._strong[0], self._allowed(peak))
        yield first
        # Lower before higher: a longer run stays longer at its peak, and may not survive what a short one did.
        yield self._moved(first, 1 / _PEAK_STEP)
        yield self._moved(first, _PEAK_STEP)
        for leader in leaders[1:]:
            yield leader
            yield self._moved(leader, 1 / _PEAK_STEP)

    def _at_best_peak(self, policy: Policy, steps: int) -> Policy:
        shape = shape_of(policy)
        by_peak = {p.peak: record for p, record in self._tried[steps].items() if p.peak and shape_of(p) == shape}
        return with_peak(policy, best_rate(by_peak, self._task.metric))

    def _refinements(self, peak: float) -> Iterator[Policy]:
        """Neighbours of the best full run so far, then what the rungs below still have to offer."""
        leaders = self._leaders(self._task.steps)
        for leader in leaders[:1]:
            peaks = [p.peak for p in self._tried[self._task.steps] if p.peak and shape_of(p) == shape_of(leader)]
            if leader.peak == min(peaks):
                yield self._moved(leader, 1 / _PEAK_STEP)
            if leader.peak == max(peaks):
                yield self._moved(leader, _PEAK_STEP)
        if not leaders:  # all diverged
            lowest = min(self._tried[self._task.steps], key=lambda policy: policy.peak)
            yield self._moved(lowest, 1 / 3)
            yield self._moved(lowest, 1 / 10)
        for steps in sorted(self._tried, reverse=True)[1:]:
            yield from itertools.islice(self._promoted(steps, peak), 3, None)
        if leaders:
            yield self._at_best_peak(leaders[0], self._task.steps)

    def _leaders(self, steps: int) -> list[Policy]:
        """The policies that trained at this length, best first, with each shape at its best peak only."""
        tried = {p: record for p, record in self._tried.get(steps, {}).items() if record.trained and p.peak}
        by_shape: dict[Policy, Policy] = {}
        for policy in sorted(tried, key=lambda policy: score(tried[policy], self._task.metric), reverse=True):
            by_shape.setdefault(shape_of(policy), policy)
        return list(by_shape.values())

    def _train(self, candidates: Iterable[Policy], steps: int, most: int) -> Plan[list[Record]]:
        tried = self._tried.setdefault(steps, {})
        policies = [policy for policy in dict.fromkeys(candidates) if policy not in tried][: max(0, most)]
        records = yield from self._budget.train(self._trial(policy, steps) for policy in policies)
        tried.update(zip(policies, records, strict=False))
        return records

    def _trial(self, policy: Policy, steps: int) -> Trial:
        if steps == self._task.steps:
            return Trial(policy, steps, self._seed, self._optimizer, target=self._target)
        miniature = policy.rescaled(self._task.steps, steps)
        return Trial(miniature, steps, self._seed, self._optimizer, eval_every=steps, role="miniature")

    def _moved(self, policy: Policy, factor: float) -> Policy:
        return with_peak(policy, self._allowed(policy.peak * factor))

    def _allowed(self, peak: float) -> float:
        return min(max(peak, self._limits.lr_range[0]), self._limits.lr_range[1]) if self._limits else peak


def shape_of(policy: Policy) -> Policy:
    """The policy without its peak. Rates are rounded at each move, so their ratios count to one digit only."""
    return with_peak(policy, 1, digits=1)
