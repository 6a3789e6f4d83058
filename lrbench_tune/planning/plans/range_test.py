"""What `range_test` trains: short runs at fixed rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lrbench_tune.errors import InputError, check_count
from lrbench_tune.planning.ladder import HIGHEST_RATE, LOWEST_RATE, Budget
from lrbench_tune.planning.plan import Plan
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.rate_range import find_range
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.profile import Ability

_FINE_FACTOR = 10 ** (1 / 3)


@dataclass(frozen=True, kw_only=True)
class RangeTest(Workflow):
    name = "range-test"
    lr_range: Sequence[float] | None
    length: int | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.length is not None:
            check_count("length", self.length)
            self.task.require(Ability.SHORTEN, "A length")
        if self.lr_range and not LOWEST_RATE <= self.lr_range[0] < self.lr_range[1] <= HIGHEST_RATE:
            raise InputError(
                f"lr_range must be (low, high), within {LOWEST_RATE:g} to {HIGHEST_RATE:g}; got {self.lr_range}."
            )

    @property
    def most_steps(self) -> int:
        return len(self._rates()) * self._length

    @property
    def has_own_baseline(self) -> bool:
        return False

    @property
    def _length(self) -> int:
        length = self.length or max(1, self.task.steps // 9)
        return length if length > self.task.steps > 0 else self.task.length_near(length)

    def plan(self) -> Plan[Findings]:
        found = yield from find_range(
            self.task, None, self.seed, self._length, Budget(math.inf), self._rates(), _FINE_FACTOR
        )
        return Findings(ranges=(found,) if found else ())

    def _rates(self) -> list[float]:
        usual = self.task.own_rate or self.task.optimizer_kind.usual_rate
        low, high = self.lr_range or (usual / 10**1.5, usual * 10**1.5)
        intervals = max(2, round(math.log(high / low, _FINE_FACTOR)))
        return [low * (high / low) ** (index / intervals) for index in range(intervals + 1)]
