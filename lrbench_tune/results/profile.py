"""What is known and stored about the thing being trained: a Task, a TrainingFunction or a Script."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from typing import Any

from lrbench_tune.errors import InputError, PolicyError
from lrbench_tune.metrics import TRAINING_LOSS, Metric, Mode, stored_metric
from lrbench_tune.policies.optimizers import OPTIMIZERS, OptimizerKind, OptimizerSpec, kind_of, parse_optimizer
from lrbench_tune.policies.own import OWN
from lrbench_tune.policies.recipe import Recipe, recipe_of
from lrbench_tune.results.facts import ScriptFacts
from lrbench_tune.results.record import Record
from lrbench_tune.results.upgrading import upgraded_profile

MANY_EPOCHS = 32  # an eighth of that is 4, up to which data is about as good as new (Muennighoff et al., 2023)


class Ability(StrEnum):
    """Something that a workload can do. Plans ask for abilities, never for the kind of workload."""

    SHORTEN = "shorten"  # train for fewer steps than a full run
    SEED = "seed"
    BRANCH = "branch"  # pause at any step, and go on from another trial's checkpoint
    STEER = "steer"  # have its weights read in mid-run, and kept at the end
    CHANGE_POLICY = "change policy"  # in mid-run
    SWAP_OPTIMIZER = "swap optimizer"
    SPAN_DEVICES = "span devices"
    OWN_SCHEDULE = "own schedule"  # train without a policy


TASK_ABILITIES = (
    Ability.SHORTEN,
    Ability.SEED,
    Ability.BRANCH,
    Ability.STEER,
    Ability.SWAP_OPTIMIZER,
    Ability.CHANGE_POLICY,
)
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
    """A workload described as plain data, for plans, run folders and the database."""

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
    overhead: int = 0  # what starting and scoring a trial cost, in steps
    own_rate: float | None = None  # the highest of its own schedule
    takes: tuple[str, ...] = tuple(OPTIMIZERS)  # the optimizers that can take its own one's place, if any can
    has_hidden_matrices: bool = True  # without them, Muon is AdamW
    has_embeddings: bool = False
    miniature_metric: str | None = None  # if it is not the `metric`
    command: tuple[str, ...] = ()  # a script's

    @property
    def goal(self) -> Metric:
        """The metric that decides between full runs, with its direction."""
        return stored_metric(self.metric, self.mode)

    @property
    def miniature_goal(self) -> Metric:
        """The metric that scores runs shorter than a full one."""
        return stored_metric(self.miniature_metric) if self.miniature_metric else self.goal

    def goal_of(self, record: Record) -> Metric:
        """Return the metric that scored this trial: the task's, or else the training loss."""
        is_by_loss = self.metric not in record.metrics and TRAINING_LOSS in record.metrics
        return stored_metric(TRAINING_LOSS) if is_by_loss else self.goal

    @property
    def is_known(self) -> bool:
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
    def takes_only_own(self) -> bool:
        """Whether no schedule can be laid over it, so that only its own can be scaled."""
        return False

    @property
    def is_erratic(self) -> bool:
        """Whether seeds move its score far more than they move a supervised model's."""
        return False

    @property
    def may_learn_by_heart(self) -> bool:
        """Whether it is a script with so many epochs that overfitting, not speed of learning, may be its limit."""
        return False

    @property
    def passes(self) -> int:
        """How often a script goes over its data in a run, or 0 if that is not known."""
        return 0

    @property
    def stops_when_stalled(self) -> bool:
        """Whether it is a script with early stopping, whose own run had passed its best score by the end."""
        return False

    def is_cut_short(self, steps: int) -> bool:
        """Return whether a run of that length is a longer one that is ended from outside."""
        return False

    def can(self, ability: Ability) -> bool:
        return ability in self.abilities

    def require(self, ability: Ability, feature: str) -> None:
        """Raise an InputError that names the `feature` and a remedy, unless the workload has the ability."""
        if not self.can(ability):
            raise InputError(f"{feature} {_NEEDS[ability].format(name=self.name)}")

    def checked_optimizer(self, text: str | None) -> OptimizerSpec | None:
        """Parse an optimizer, and check that the workload can take it. Return None for the workload's own."""
        if text is None or text == self.optimizer:
            return None
        self.require(Ability.SWAP_OPTIMIZER, f"Training with {text}")
        spec = parse_optimizer(text)
        if spec.name not in (*self.takes, self.optimizer):
            choices = ", ".join(self.takes) or "no other"
            raise InputError(f"{spec.name} cannot be put into {self.name} from outside. It takes {choices}.")
        return spec

    def fitted(self, recipe: Recipe, steps: int) -> Recipe:
        """Check that the recipe suits a run of that length, and return it with epochs turned into steps."""
        policy = recipe.policy
        try:
            if not (isinstance(policy, OWN) and self.can(Ability.OWN_SCHEDULE)):
                policy.check(steps, self.steps_per_epoch)
        except PolicyError as error:
            raise PolicyError(f"{policy!s:.200} does not suit {self.name}. {error}") from None
        return recipe_of(self.checked_optimizer(recipe.optimizer_text), policy.in_steps(self.steps_per_epoch))

    def length_near(self, steps: float) -> int:
        """Return the nearest length of run that the workload can train."""
        if not self.can(Ability.SHORTEN):
            return self.steps
        return self.steps - max(0, min(self.steps - 1, round(self.steps - steps)))

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"own_loop": self.own_loop}

    @staticmethod
    def from_dict(data: Mapping[str, Any]) -> "TaskProfile":
        stored = upgraded_profile(data)
        abilities = FUNCTION_ABILITIES if stored.get("own_loop") else TASK_ABILITIES  # all that format 1 says
        stored["abilities"] = tuple(map(Ability, stored.get("abilities", abilities)))
        if Ability.STEER in stored["abilities"] and Ability.CHANGE_POLICY not in stored["abilities"]:
            stored["abilities"] += (Ability.CHANGE_POLICY,)  # which STEER included until format 3
        stored["facts"] = stored.get("facts") and ScriptFacts.from_dict(stored["facts"])
        kind = ScriptProfile if stored.get("command") or stored.get("score") else TaskProfile
        values: dict[str, Any] = {each.name: stored[each.name] for each in fields(kind) if each.name in stored}
        values.update({name: tuple(value) for name, value in values.items() if isinstance(value, list)})
        return kind(**values)


@dataclass(frozen=True)
class ScriptProfile(TaskProfile):
    """The profile of a script.

    Until it `is_known`, its `optimizer` and `facts` are empty, as are `steps` and `mode` unless they were given.
    """

    directory: str = ""
    epochs: int | None = None  # what {epochs} is in a full run
    score: str = ""  # "last" or "best": which of its evaluations counts, if that is settled
    score_is_inferred: bool = False
    stops_early: bool = False  # whether its own run did
    lengths: tuple[int, ...] = ()  # at which a run can be ended from outside; without any, placeholders shorten it
    stride: int = 1  # a run that placeholders shorten lacks a multiple of this many steps
    facts: ScriptFacts | None = None  # with their layout stretched to a full run

    @property
    def takes_a_length(self) -> bool:
        return any("{steps}" in word or "{epochs}" in word for word in self.command)

    @property
    def takes_only_own(self) -> bool:
        return bool(self.facts and self.facts.layout.obstacle)

    @property
    def is_erratic(self) -> bool:
        return bool(self.facts and self.facts.loss_problem)

    @property
    def may_learn_by_heart(self) -> bool:
        return not self.is_erratic and self.passes > MANY_EPOCHS

    @property
    def passes(self) -> int:
        return (self.epochs or self.facts.epochs) if self.facts else 0

    @property
    def stops_when_stalled(self) -> bool:
        score = self.facts.score if self.facts else None
        return self.stops_early and bool(score and score.ends_after_its_best)

    def is_cut_short(self, steps: int) -> bool:
        return bool(self.lengths) and steps < self.steps

    def length_near(self, steps: float) -> int:
        if not self.can(Ability.SHORTEN):
            return self.steps
        if self.lengths:
            return min((*self.lengths, self.steps), key=lambda length: abs(math.log(length / max(steps, 1))))
        most_strides = (self.steps - (self.stride + 1) // 2) // self.stride
        return self.steps - self.stride * max(0, min(most_strides, round((self.steps - steps) / self.stride)))
