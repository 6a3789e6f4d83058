"""Cost-effective tuning: the policy that reaches a target in the fewest steps, with the run's length free."""

import math

from lrbench_tune.policies import Policy
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.results.findings import LRRange
from lrbench_tune.tuning.plan import Plan, Trial
from lrbench_tune.workflows.screening import Screening, shape_of

_EVALUATIONS = 10
_CLOSE_ENOUGH = 1.1  # the search ends when a failed length is within this factor of the fastest
_POLICIES_A_WAVE = 2


class Race(Screening):
    """Doubles the length until a policy reaches the target, then halves the gap to the longest that failed.

    A schedule does best when it ends where the run does, so each length gets the whole schedule.
    """

    def plan(self) -> Plan[LRRange | None]:
        reference = max(1, self._task.steps // 27)
        allowance = min(self._task.steps, (self._budget.left - self._task.steps) / 3)
        lr_range, peak = yield from self.find_peak(reference, allowance)
        failed = 0 if self._fastest < math.inf else min(reference, self._task.steps - 1)
        while (length := self._next_length(failed)) and length <= self._budget.left:
            before = self._fastest
            yield from self._attempt(length, reference, peak)
            reference = length if self._leaders(length) else reference
            failed = failed if self._fastest < before else length
        return lr_range

    @property
    def _fastest(self) -> float:
        records = (record for tried in self._tried.values() for record in tried.values())
        return min((record.metrics.get("steps_to_target", math.inf) for record in records), default=math.inf)

    def _next_length(self, failed: int) -> int | None:
        full, fastest = self._task.steps, self._fastest
        if fastest == math.inf:
            # The budget always keeps room for the attempt most likely to succeed: a full run.
            longer = min(full, 2 * failed or 1) if self._budget.left >= full + 4 * failed else full
            return longer if failed < full else None
        if fastest <= max(failed * _CLOSE_ENOUGH, failed + 1):
            return None
        return max(failed + 1, int(math.sqrt(failed * fastest) or fastest / 2))

    def _attempt(self, length: int, reference: int, peak: float) -> Plan[None]:
        """A wave of the best so far; then, if the budget allows, a wave of a higher peak and another shape."""
        promoted = list(self._promoted(reference, peak))
        yield from self._train(promoted, length, _POLICIES_A_WAVE)
        affordable = self._budget.left >= self._task.steps + 6 * length or length == self._task.steps
        if self._fastest > 1 and (affordable or self._fastest < math.inf):
            peak = next((leader.peak for leader in self._leaders(length)), promoted[0].peak)
            known = {shape_of(policy) for tried in self._tried.values() for policy in tried if policy.peak}
            shapes = [*(with_peak(shape, peak) for shape in self._strong), *self._starting]
            untried = (policy for policy in shapes if shape_of(policy) not in known)
            yield from self._train([*promoted[2:3], *untried, *promoted[3:]], length, _POLICIES_A_WAVE)

    def _trial(self, policy: Policy, steps: int) -> Trial:
        return Trial(
            policy.rescaled(self._task.steps, steps),
            steps,
            self._seed,
            self._optimizer,
            eval_every=math.ceil(steps / _EVALUATIONS),
            target=self._target,
            role="race",
            until=max(1, int(self._fastest) - 1) if self._fastest <= steps else None,  # from there on, it cannot win
        )
