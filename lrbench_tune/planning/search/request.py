"""What a search is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass

from lrbench_tune.policies import Policy, Recipe
from lrbench_tune.policies.optimizers import OptimizerKind, OptimizerSpec
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record

PLAN_VERSION = 5  # raise it when the same records would lead to other trials, or `resume` would overspend

OptimizerChoice = OptimizerSpec | None  # None is the task's own


@dataclass(frozen=True)
class Limits:
    """What a search may propose, when the user gives it a space."""

    functions: Sequence[str]
    lr_range: Sequence[float]
    warmup: bool


@dataclass(frozen=True)
class SearchRequest:
    """What to search, and where to begin. `steps` is the budget, which each trial's overhead counts against too."""

    task: TaskProfile
    steps: float
    seed: int = 0
    optimizers: Sequence[OptimizerChoice] = (None,)
    vary: Sequence[str] = ("schedule",)
    compares: bool = False  # whether each of the optimizers must reach a full run
    limits: Limits | None = None
    stored: Sequence[Policy] = ()  # the database's recommendations
    target: float | None = None
    stops_at_target: bool = False
    own_rate: float | None = None
    earlier: Sequence[Record] = ()  # trials that have been paid for, and that it can learn from
    near: Recipe | None = None  # what did best for a neighbouring setting, or in a range test
    predicts: bool = False  # whether nothing is to be trained in full
    reserve: int = 0  # steps beyond the budget, for finding a worse rate on each side of the best
    kept_shape: Policy | None = None  # the only one to try. `OWN` is a script's own where that is not known
    scales_own: bool = False  # whether full runs are a script's own rates times a factor

    @property
    def runs(self) -> float:
        """The budget in full runs, with what the `earlier` trials have cost."""
        paid = sum(record.steps_trained + self.task.overhead for record in self.earlier)
        return (self.steps + paid) / (self.task.steps + self.task.overhead) + 1e-9

    def kind(self, optimizer: OptimizerChoice) -> OptimizerKind:
        """That optimizer's row in the table of optimizers."""
        return optimizer.kind if optimizer else self.task.optimizer_kind
