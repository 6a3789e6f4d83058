"""What `compose` trains: a range test, and then stages chosen by branching or on plateaus."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lrbench_tune.errors import InputError, check_count, unknown
from lrbench_tune.planning.composing import COOL_DOWN, Composer
from lrbench_tune.planning.ladder import Budget
from lrbench_tune.planning.plan import Ahead, Plan
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.rate_range import find_range
from lrbench_tune.policies import Plateau
from lrbench_tune.policies.sampling import FAMILIES, functions_in
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.remarks import (
    Composed,
)

METHODS = ("plateau", "branch", "both")
_RUNS_FOR_THE_RANGE = 0.7  # usually


@dataclass(frozen=True, kw_only=True)
class Compose(Workflow):
    name = "compose"
    method: str
    functions: Sequence[str]
    stages: int
    plateau: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method not in METHODS:
            raise InputError(unknown("method", self.method, METHODS))
        for name in self.functions or [""]:
            if name not in functions_in(*FAMILIES):
                raise InputError(unknown("LR function", name, functions_in(*FAMILIES)))
        check_count("stages", self.stages, least=2)
        if self.method != "plateau" and self.stages > min(100, self.task.steps):
            raise InputError(f"stages may be at most {min(100, self.task.steps)}; got {self.stages}.")

    @property
    def most_steps(self) -> int:
        branching = (len(self.functions) + 2) * (1 + COOL_DOWN) if self.method != "plateau" else 0
        on_plateau = 0 if self.method == "branch" else 1
        return math.ceil((_RUNS_FOR_THE_RANGE + branching + on_plateau + len(self.baseline_trials())) * self.task.steps)

    def plan(self) -> Plan[Findings]:
        steps = self.task.steps
        baseline = self.baseline_trials()
        yield Ahead(baseline)
        allowance = Budget(3 * steps + 20)  # in updates alone: every stage rests on the range, however slow a start is
        found = yield from find_range(self.task, None, self.seed, self.task.length_near(max(1, steps // 9)), allowance)
        composer = Composer(self.task, self.functions, self.stages, self.seed)
        rule = Plateau(**self.plateau) if self.plateau else None
        on_plateau = [composer.plateau_trial(found, rule)] if found and self.method != "branch" else []
        yield Ahead(on_plateau)
        branched = (yield from composer.branch(found.best)) if found and self.method != "plateau" else None
        records = yield [*on_plateau, *baseline]
        built = [Composed("branch", str(branched))] if branched else []
        built += [Composed("plateau", str(record.policy)) for record in records[: len(on_plateau)] if record.trained]
        return Findings(ranges=(found,) if found else (), remarks=tuple(built))
