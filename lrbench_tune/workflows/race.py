"""Cost-effective tuning: the policy that reaches a target in the fewest steps, with the run's length free."""

import math
from dataclasses import replace

from lrbench_tune.policies import Policy
from lrbench_tune.results.findings import LRRange
from lrbench_tune.results.ranking import Entry
from lrbench_tune.tuning.plan import Plan, Trial
from lrbench_tune.workflows.rungs import Rungs

_EVALUATIONS = 10
_CLOSE_ENOUGH = 1.1  # the search ends when a failed length is within this factor of the fastest
_PEAK_STEP = 1.35
_FURTHER_SEEDS = 2
_FIRST_SHAPES = 4


class Race(Rungs):
    """Doubles the length until a policy reaches the target, then halves the gap to the longest that failed.

    A schedule does best when it ends where the run does, so each length gets the whole schedule. The fastest
    of many trials was probably lucky, so it counts only if it reaches the target on further seeds too.
    """

    def plan(self) -> Plan[LRRange | None]:
        full = self._task.steps
        length = max(1, full // 27)
        lr_range, leader = yield from self._find_peak(length, min(full, (self._budget.left - full) / 3))
        if not self._winner:
            yield from self._screen_shapes(leader, length, min(_FIRST_SHAPES, int(self._spare / 4 // length)))
            leader = self._at_best_peak((self._trusted_first(length) or [leader])[0], length)
        yield from self._confirm()
        failed, attempts = 0 if self._winner else min(length, full - 1), 0
        while next_length := self._next_length(failed):
            before, length = self._fastest, next_length
            leader = yield from self._attempt(leader, length, attempts)
            yield from self._confirm()
            failed, attempts = failed if self._fastest < before else length, attempts + 1
        if not self._winner:
            others = [self._level_with(shape, leader) for shape in self._strong]
            yield from self._train([self._moved(leader, 1 / 2), *others, self._moved(leader, 2)], full, 4)
        return lr_range

    @property
    def _winner(self) -> Entry | None:
        return next(iter(self._ranking("steps_to_target", self._tried)), None)

    @property
    def _fastest(self) -> float:
        return winner.metrics["steps_to_target"] if (winner := self._winner) else math.inf

    @property
    def _spare(self) -> float:
        """The budget but for the attempt most likely to succeed, a full run."""
        return self._budget.left - self._task.steps

    def _next_length(self, failed: int) -> int | None:
        full, fastest = self._task.steps, self._fastest
        if fastest == math.inf:
            longer = min(full, 2 * failed or 1) if self._spare >= 4 * failed else full
            return longer if failed < full and longer <= self._budget.left else None
        length = max(failed + 1, int(math.sqrt(failed * fastest) or fastest / 2))
        is_affordable = 2 * (1 + _FURTHER_SEEDS) * length <= self._budget.left
        return length if is_affordable and fastest > max(failed * _CLOSE_ENOUGH, failed + 1) else None

    def _attempt(self, leader: Policy, length: int, number: int) -> Plan[Policy]:
        """The leader, and a challenger with a higher or a lower peak in turn. Returns the better."""
        challenger = self._moved(leader, _PEAK_STEP ** (-1 if number % 2 else 1))
        yield from self._train([leader, challenger], length, 2)
        return next(iter(self._leaders(length)), self._moved(leader, 1 / 3))

    def _confirm(self) -> Plan[None]:
        """Train the fastest on further seeds. One that misses loses its rank, and the next takes its turn."""
        while (winner := self._winner) and len(winner.records) == 1:
            has_fallback = len(self._ranking("steps_to_target", self._tried)) > 1
            if (self._budget.left if has_fallback else self._spare) < _FURTHER_SEEDS * winner.steps:
                return
            trial = self._race(winner.policy, winner.steps)
            repeats = [replace(trial, seed=self._seed + number) for number in range(1, _FURTHER_SEEDS + 1)]
            if repeats[0] in self._repeats:  # they failed, which says nothing about the policy
                return
            yield from self._repeat(repeats)

    def _trial(self, policy: Policy, steps: int) -> Trial:
        trial = self._race(policy.rescaled(self._task.steps, steps), steps)
        if self._fastest > steps or self._task.own_loop:
            return trial
        return replace(trial, until=max(1, int(self._fastest) - 1))  # from there on, it cannot win

    def _race(self, policy: Policy, steps: int) -> Trial:
        every = math.ceil(steps / _EVALUATIONS)
        return Trial(policy, steps, self._seed, self._optimizer, eval_every=every, target=self._target, role="race")
