"""What every request has: its task and baseline, getting to know a script, and a plan."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from dataclasses import fields as dataclass_fields
from typing import Any, ClassVar, Self

from lrbench_tune.errors import check_count
from lrbench_tune.planning.plain_numbers import use_plain_numbers
from lrbench_tune.planning.plan import Ahead, Plan, Trial
from lrbench_tune.planning.plans.history import History
from lrbench_tune.planning.probe import REACH, own_run, probe_of, profiled, unshortened
from lrbench_tune.planning.search.request import PLAN_VERSION
from lrbench_tune.policies import parse_recipe
from lrbench_tune.policies.optimizers import OptimizerSpec, parse_optimizer
from lrbench_tune.results.database import Database
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.profile import Ability, ScriptProfile, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.remarks import (
    Remark,
)
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of


@dataclass(frozen=True, kw_only=True)
class Workflow(ABC):
    """An immutable request. Its fields are plain data, stored in the run folder so that the run can resume.

    A run takes it through `timed`, `with_facts` and `suited`, each of which returns a new one, and then follows `plan`.
    """

    name: ClassVar[str]
    task: TaskProfile
    seed: int = 0
    target: float | None = None
    baseline: str | None = None
    optimizers: Sequence[str | None] = (None,)  # None is the task's own
    seconds: float | None = None  # of wall time, after which it ends with what it has
    plan_version: int = PLAN_VERSION
    history: History = field(default_factory=History)

    def __post_init__(self) -> None:
        use_plain_numbers(self)
        check_count("seed", self.seed, least=0)
        if self.target is not None:
            self.task.goal.check_target(self.target)

    def to_dict(self) -> dict[str, Any]:
        """Return the request as the run folder stores it, with its history's fields among its own."""
        fields = {each.name: getattr(self, each.name) for each in dataclass_fields(self) if each.name != "history"}
        return fields | {"task": asdict(self.task)} | self.history.to_dict()

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], records: Mapping[str, Record]) -> Self:
        """Read a stored request. `records` are the run folder's trials, by their keys."""
        fields = {name: value for name, value in data.items() if name not in History.__annotations__}
        fields |= {"task": TaskProfile.from_dict(data["task"]), "history": History.from_dict(data, records)}
        return cls(**fields)

    def after(self, **history: Any) -> Self:
        """Return the same request with these fields of its history replaced."""
        return replace(self, history=replace(self.history, **history))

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
        """Check the request against the task's length and optimizer, which a script shows only in its first run."""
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
        """Run the script to learn what it is, and return the request with those facts."""
        return self.after_a_whole_run()

    def after_a_probe(self, reach: float = REACH, seconds: float | None = None) -> Plan[Self]:
        """Learn the facts from a probe. One that goes on to the end is the baseline, and costs no miniature."""
        assert isinstance(self.task, ScriptProfile)
        trial = replace(probe_of(self.task, self.seed, reach, seconds), target=self.target)
        (probe,) = yield [trial]
        task, notes = profiled(self.task, probe if probe.role == "full" else None, probe, self._may_go_by_loss)
        if probe.role == "full":
            return replace(self, task=task).after(notes=notes, whole_probe=trial.to_config())
        return replace(self, task=task).after(notes=notes, spent=cost_of([probe], task), earlier=[probe])

    def after_a_whole_run(self, may_shorten: bool = True, beside: Sequence[Trial] = ()) -> Plan[Self]:
        """Learn the facts from a whole run. If the command takes a length, a probe shows which end with a score."""
        assert isinstance(self.task, ScriptProfile)
        yield Ahead([self._own_run, *beside])
        has_probe = may_shorten and self.task.takes_a_length
        probes = (yield [probe_of(self.task, self.seed, reach=1)]) if has_probe else []
        (whole,) = yield [self._own_run]
        task, notes = profiled(self.task, whole, next(iter(probes), None), self._may_go_by_loss)
        task = task if may_shorten else unshortened(task)
        spent = cost_of(probes if self.has_own_baseline else [*probes, whole], task)
        return replace(self, task=task).after(notes=notes, spent=self.history.spent + spent, earlier=probes)

    @property
    def _may_go_by_loss(self) -> bool:
        """A race must see the script's own score, however short it is."""
        return self.by != "steps_to_target"

    @property
    def _own_run(self) -> Trial:
        if self.history.whole_probe:
            return Trial.from_config(self.history.whole_probe)
        return own_run(self.seed, self.target if self.has_own_baseline else None)

    def carried_over(self, records: Sequence[Record]) -> Self:
        """Adapt the request to a run that an older release began, whose plan may have asked for other trials."""
        return self

    @property
    def budget_is_open(self) -> bool:
        """Whether it has yet to learn what its `seconds` allow."""
        return False

    def timed(self, seconds_left: Callable[[], float], workers: int) -> Plan[Self]:
        """Return the request with the budget that its `seconds` allow."""
        raise NotImplementedError

    def without_deadline(self) -> Self:
        """Return a modest request in the place of one whose time allowed no answer."""
        return replace(self, seconds=None)

    @property
    def warnings(self) -> list[Remark]:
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


def full_run(text: str, task: TaskProfile, seed: int = 0) -> Trial:
    recipe = parse_recipe(text)
    return Trial(recipe.policy, task.steps, seed, recipe.optimizer_spec)


def cost_of(records: Iterable[Record], task: TaskProfile) -> int:
    """Return the trials' cost in steps, with what each takes to start and to score."""
    return sum(in_terms_of(task, record).steps_trained + task.overhead for record in records)


def fitted(text: str, task: TaskProfile) -> str:
    return str(task.fitted(parse_recipe(text), task.steps))
