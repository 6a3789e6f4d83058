"""What is known and stored about the thing being trained: a Task, a TrainingFunction or a Script."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any, Self

from lrbench_tune.errors import InputError, PolicyError
from lrbench_tune.metrics import Metric, Mode, stored_metric
from lrbench_tune.policies.optimizers import OPTIMIZERS, OptimizerKind, OptimizerSpec, kind_of, parse_optimizer
from lrbench_tune.policies.own import OWN
from lrbench_tune.policies.recipe import Recipe, recipe_of
from lrbench_tune.results.habits import Habits


class Ability(StrEnum):
    """Plans ask what a trainee can do, never which kind it is."""

    SHORTEN = "shorten"  # train for fewer steps than a full run
    SEED = "seed"
    BRANCH = "branch"  # pause at any step, and go on from another trial's checkpoint
    STEER = "steer"  # have its weights read and its policy changed in mid-run
    CHANGE_POLICY = "change policy"  # in mid-run, which is all of STEER that a script allows
    SWAP_OPTIMIZER = "swap optimizer"
    SPAN_DEVICES = "span devices"
    OWN_SCHEDULE = "own schedule"  # train without a policy


TASK_ABILITIES = (Ability.SHORTEN, Ability.SEED, Ability.BRANCH, Ability.STEER, Ability.SWAP_OPTIMIZER)
FUNCTION_ABILITIES = (Ability.SHORTEN, Ability.SEED, Ability.SPAN_DEVICES)
_NEEDS = {
    Ability.SHORTEN: "needs shorter runs, which {name} does not allow. Put {{steps}} or {{epochs}} in its command.",
    Ability.SEED: "needs other seeds, and {name} cannot be seeded from outside. Put {{seed}} in its command.",
    Ability.BRANCH: "must reach into a run, which {name} does not allow. Use an lt.Task.",
    Ability.STEER: "must reach into a run, which {name} does not allow. Use an lt.Task.",
    Ability.CHANGE_POLICY: "must reach into a run, which {name} does not allow. Use an lt.Task or an lt.Script.",
    Ability.SWAP_OPTIMIZER: "is not possible, as {name} builds its own optimizer. Search with each in turn.",
    Ability.SPAN_DEVICES: "is not possible, as {name} trains on one device. gpus_per_trial must lie from 0 to 1.",
    Ability.OWN_SCHEDULE: "needs a schedule to start from, and {name} has none. Give a baseline.",
}


@dataclass(frozen=True)
class TaskProfile:
    """Until a script `is_surveyed`, its `optimizer` and `habits` are empty, as are `steps` and `mode` unless given."""

    name: str
    dataset: str
    model: str
    optimizer: str
    steps: int
    metric: str = "accuracy"
    framework: str = "pytorch"
    steps_per_epoch: int | None = None
    batch_size: int | None = None
    input_shape: tuple[int, ...] = ()
    classes: int | None = None
    parameters: int | None = None
    validation_size: int | None = None
    test_size: int | None = None
    settings: str = ""  # whatever else makes results incomparable: precision, clipping, own hyperparameters
    mode: Mode | None = None  # the metric's, unless its name says all about it
    abilities: tuple[Ability, ...] = TASK_ABILITIES
    stride: int = 1  # a shorter run lacks a multiple of this many steps, as when it must end with an epoch
    overhead: int = 0  # what starting and scoring a trial cost, in steps
    own_rate: float | None = None  # the highest of its own schedule
    takes: tuple[str, ...] = tuple(OPTIMIZERS)  # the optimizers that can take its own one's place, if any can
    has_hidden_matrices: bool = True  # without them, Muon is AdamW
    command: tuple[str, ...] = ()  # a script's, with the folder that it runs in and the epochs of a full run
    directory: str = ""
    epochs: int | None = None
    score: str = ""  # "last" or "best": which of a script's evaluations counts, if that is settled
    score_is_inferred: bool = False
    lengths: tuple[int, ...] = ()  # the shorter runs that a script can be made to train from outside
    habits: Habits | None = None

    @property
    def goal(self) -> Metric:
        return stored_metric(self.metric, self.mode)

    @property
    def is_surveyed(self) -> bool:
        """Whether its optimizer, length and metric are known. A script's are only once it has run."""
        return bool(self.optimizer)

    @property
    def optimizer_kind(self) -> OptimizerKind:
        return kind_of(self.optimizer)

    @property
    def own_loop(self) -> bool:
        """Whether the training loop is the user's."""
        return not self.can(Ability.BRANCH)

    @property
    def takes_a_length(self) -> bool:
        return any("{steps}" in word or "{epochs}" in word for word in self.command)

    @property
    def takes_only_own(self) -> bool:
        """Whether no schedule can be laid over it, so that only its own can be scaled."""
        return bool(self.habits and self.habits.layout.obstacle)

    def is_cut_short(self, steps: int) -> bool:
        """Whether a run of that length is a longer one that is ended at an evaluation."""
        return bool(self.lengths and self.habits and not self.habits.thinning) and steps < self.steps

    def can(self, ability: Ability) -> bool:
        return ability in self.abilities

    def require(self, ability: Ability, feature: str) -> None:
        if not self.can(ability):
            raise InputError(f"{feature} {_NEEDS[ability].format(name=self.name)}")

    def checked_optimizer(self, text: str | None) -> OptimizerSpec | None:
        """None if it is just the task's own."""
        if text is None or text == self.optimizer:
            return None
        self.require(Ability.SWAP_OPTIMIZER, f"Training with {text}")
        spec = parse_optimizer(text)
        if spec.name not in (*self.takes, self.optimizer):
            choices = ", ".join(self.takes) or "no other"
            raise InputError(f"{spec.name} cannot be put into {self.name} from outside. It takes {choices}.")
        return spec

    def fitted(self, recipe: Recipe, steps: int) -> Recipe:
        """With epochs turned into steps, once it is known to suit a run of that length."""
        policy = recipe.policy
        try:
            if not (isinstance(policy, OWN) and self.can(Ability.OWN_SCHEDULE)):
                policy.check(steps, self.steps_per_epoch)
        except PolicyError as error:
            raise PolicyError(f"{policy!s:.200} does not suit {self.name}. {error}") from None
        return recipe_of(self.checked_optimizer(recipe.optimizer_text), policy.in_steps(self.steps_per_epoch))

    def length_near(self, steps: float) -> int:
        """The nearest length of run that it can train."""
        if not self.can(Ability.SHORTEN):
            return self.steps
        if self.lengths:
            return min((*self.lengths, self.steps), key=lambda length: abs(math.log(length / max(steps, 1))))
        most_strides = (self.steps - (self.stride + 1) // 2) // self.stride
        return self.steps - self.stride * max(0, min(most_strides, round((self.steps - steps) / self.stride)))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"own_loop": self.own_loop}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        fields = dict(data)
        abilities = FUNCTION_ABILITIES if fields.pop("own_loop", False) else TASK_ABILITIES  # all that format 1 says
        fields["abilities"] = tuple(map(Ability, fields.get("abilities", abilities)))
        fields.update(
            (name, tuple(fields[name])) for name in ("input_shape", "command", "takes", "lengths") if name in fields
        )
        fields["habits"] = fields.get("habits") and Habits.from_dict(fields["habits"])
        return cls(**fields)
