"""What the workflows have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypedDict

from lrbench_tune.errors import InputError, check_count
from lrbench_tune.planning.plain_numbers import use_plain_numbers
from lrbench_tune.planning.plan import Ahead, Plan, Trial
from lrbench_tune.planning.probe import REACH, own_run, probe_of, profiled, unshortened
from lrbench_tune.planning.search.request import PLAN_VERSION
from lrbench_tune.policies import Policy, Recipe, parse_recipe
from lrbench_tune.policies.optimizers import OptimizerSpec, parse_optimizer
from lrbench_tune.results.database import Database
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.profile import Ability, ScriptProfile, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of
from lrbench_tune.workflows.storing import DatabaseChoice

if TYPE_CHECKING:
    from torch.optim.lr_scheduler import LRScheduler

Baseline: TypeAlias = "Recipe | Policy | str | LRScheduler | None"
_WORKFLOWS: dict[str, type["Workflow"]] = {}


class Placement(TypedDict, total=False):
    """Where and how the trials run, and where their results go.

    Attributes:
        address: HOST:PORT of a Ray cluster, or "slurm" for the nodes of the job that this runs in. By default a
            running Ray is used, or a private one started.
        cpus_per_trial: By default 1, or with GPUs a GPU's share of the CPUs.
        gpus_per_trial: Fractions share a GPU, and a script may take several. By default 1 if the cluster has GPUs.
        autoscale: Whether the cluster adds nodes on demand, so that trials may wait. By default, detected.
        checkpoint_seconds: How much training a fault may cost each running trial. By default 60.
        scratch: Where scripts' trials keep their files while they run, on each node. By default, the temporary folder.
        progress: Whether to show a progress bar on standard error. By default True.
        verbose: Whether to let Ray's and the workers' output through.
        db: The policy database, as a SQLite file or a PostgreSQL URL; False for none. By default the user's.
    """

    address: str | None
    cpus_per_trial: float | None
    gpus_per_trial: float | None
    autoscale: bool | None
    checkpoint_seconds: float | None
    scratch: str | Path | None
    progress: bool
    verbose: bool
    db: DatabaseChoice


class Options(Placement, total=False):
    """What every workflow accepts.

    Attributes:
        out: The run folder, a path or URI that is new or empty. By default a new folder under runs/.
    """

    out: str | Path | None


@dataclass(frozen=True, kw_only=True)
class Workflow(ABC):
    """A request. Its fields are plain data, stored in the run folder so that the run can resume."""

    name: ClassVar[str]
    task: TaskProfile
    seed: int = 0
    target: float | None = None
    baseline: str | None = None
    optimizers: Sequence[str | None] = (None,)  # None is the task's own
    spent: int = 0  # on getting to know the task, in steps
    earlier: Sequence[str] = ()  # the keys of those trials, from which a search can learn
    whole_probe: Mapping[str, Any] | None = None  # the config of a probe that went on to be the baseline
    notes: Sequence[str] = ()
    seconds: float | None = None  # of wall time, after which it ends with what it has
    plan_version: int = PLAN_VERSION

    def __init_subclass__(cls, name: str = "") -> None:
        """A base class has no name."""
        if name:
            cls.name, _WORKFLOWS[name] = name, cls

    def __post_init__(self) -> None:
        use_plain_numbers(self)
        check_count("seed", self.seed, least=0)
        if self.target is not None:
            self.task.goal.check_target(self.target)

    @property
    def by(self) -> str:
        """The metric that orders the ranking."""
        return self.task.metric

    @property
    def goes_on_by_itself(self) -> bool:
        """Whether the same request, made again, finds its unfinished run."""
        return False

    @property
    def optimizer_specs(self) -> list[OptimizerSpec | None]:
        return [parse_optimizer(text) if text else None for text in self.optimizers]

    @property
    @abstractmethod
    def most_steps(self) -> int:
        """What the plan may cost, for the progress bar."""

    @abstractmethod
    def plan(self) -> Plan[Findings]: ...

    def suited(self, database: Database | None) -> Self:
        """The request once the task's length and optimizer are known, which for a script is after its first run."""
        checked = dict.fromkeys(map(self.task.checked_optimizer, self.optimizers))
        optimizers = [str(each) if each else None for each in checked]
        return replace(self, baseline=self.baseline and fitted(self.baseline, self.task), optimizers=optimizers)

    @property
    def needs_facts(self) -> bool:
        return not self.task.is_known

    @property
    def has_facts(self) -> bool:
        """Whether all that it trains is known by now."""
        return self.task.is_known

    def task_of(self, setting: str | None) -> TaskProfile:
        return self.task

    def result(self, **fields: Any) -> Result:
        return Result(**fields).with_evidence()

    def with_facts(self) -> Plan[Self]:
        """The request once a run of the script has shown what it is."""
        return self.after_a_whole_run()

    def after_a_probe(self, reach: float = REACH, seconds: float | None = None) -> Plan[Self]:
        """A probe that went on to the end is the baseline, and is not paid for by a prediction's miniatures."""
        assert isinstance(self.task, ScriptProfile)
        trial = replace(probe_of(self.task, self.seed, reach, seconds), target=self.target)
        (probe,) = yield [trial]
        task, notes = profiled(self.task, probe if probe.role == "full" else None, probe, self._may_go_by_loss)
        if probe.role == "full":
            return replace(self, task=task, notes=notes, whole_probe=trial.to_config())
        return replace(self, task=task, notes=notes, spent=cost_of([probe], task), earlier=[probe.key])

    def after_a_whole_run(self, may_shorten: bool = True, beside: Sequence[Trial] = ()) -> Plan[Self]:
        """If the command takes a length, a probe beside the run shows which lengths end with a score."""
        assert isinstance(self.task, ScriptProfile)
        yield Ahead([self._own_run, *beside])
        has_probe = may_shorten and self.task.takes_a_length
        probes = (yield [probe_of(self.task, self.seed, reach=1)]) if has_probe else []
        (whole,) = yield [self._own_run]
        task, notes = profiled(self.task, whole, next(iter(probes), None), self._may_go_by_loss)
        task = task if may_shorten else unshortened(task)
        spent = cost_of(probes if self.has_own_baseline else [*probes, whole], task)
        return replace(self, task=task, notes=notes, spent=self.spent + spent, earlier=[each.key for each in probes])

    @property
    def _may_go_by_loss(self) -> bool:
        """A race must see the script's own score, however short it is."""
        return self.by != "steps_to_target"

    @property
    def _own_run(self) -> Trial:
        if self.whole_probe:
            return Trial.from_config(self.whole_probe)
        return own_run(self.seed, self.target if self.has_own_baseline else None)

    def carried_over(self, records: Sequence[Record]) -> Self:
        """The request of a run that an older plan began, which may have asked for other trials than this one does."""
        return self

    @property
    def budget_is_open(self) -> bool:
        """Whether it has yet to learn what its `seconds` allow."""
        return False

    def timed(self, seconds_left: Callable[[], float], workers: int) -> Plan[Self]:
        """The request with the budget that its `seconds` allow."""
        raise NotImplementedError

    def without_deadline(self) -> Self:
        """A modest request in the place of one whose time allowed no answer."""
        return replace(self, seconds=None)

    @property
    def warnings(self) -> list[str]:
        """What the user should hear before its plan begins."""
        return []

    @property
    def has_own_baseline(self) -> bool:
        return self.baseline is None and self.task.can(Ability.OWN_SCHEDULE)

    def baseline_trials(self) -> list[Trial]:
        """The baseline's full run, if there is a baseline."""
        if self.has_own_baseline:
            return [self._own_run]
        return [self.full_run(self.baseline)] if self.baseline else []

    def full_run(self, text: str) -> Trial:
        return full_run(text, self.task, self.seed)


def workflow_named(name: str) -> type[Workflow]:
    """As a run folder names it. Importing a command's module defines its workflow."""
    import_module(f"lrbench_tune.workflows.{name.replace('-', '_')}")
    return _WORKFLOWS[name]


def policy_text(policy: Baseline, task: TaskProfile) -> str | None:
    """Of a recipe or a policy, or of the rates that a torch scheduler gives."""
    if policy is None:
        return None
    if isinstance(policy, Recipe | Policy | str):
        return str(parse_recipe(policy))
    from lrbench_tune.training.optim.from_scheduler import (
        as_baseline,
    )  # imports torch, which a script's driver can spare

    return str(as_baseline(policy, known_steps(task, "A scheduler"), task.steps_per_epoch))


def full_run(text: str, task: TaskProfile, seed: int = 0) -> Trial:
    recipe = parse_recipe(text)
    return Trial(recipe.policy, task.steps, seed, recipe.optimizer_spec)


def cost_of(records: Iterable[Record], task: TaskProfile) -> int:
    """In steps, with what each trial takes to start and to score."""
    return sum(in_terms_of(task, record).steps_trained + task.overhead for record in records)


def known_steps(task: TaskProfile, subject: str) -> int:
    if not task.steps:
        raise InputError(f"{subject} needs the length of a run beforehand. Give it with --steps N.")
    return task.steps


def fitted(text: str, task: TaskProfile) -> str:
    return str(task.fitted(parse_recipe(text), task.steps))


def optimizer_choices(names: Iterable[str] | str | None, task: TaskProfile) -> list[str | None]:
    """The name of the task's own optimizer means that one, with its hyperparameters."""
    choices = [names] if isinstance(names, str) else list(names or ())
    if not all(isinstance(name, str) for name in choices):
        raise InputError("optimizers takes names, such as 'adamw'. Give an optimizer of your own to the Task.")
    return [None if name == task.optimizer else str(parse_optimizer(name)) for name in choices] or [None]
