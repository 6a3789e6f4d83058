"""What requests over several settings have in common: each setting is a task of its own, with a search of its own."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from lrbench_tune.planning.plan import Plan
from lrbench_tune.planning.plans.budgeted import Budgeted
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.side_by_side import side_by_side
from lrbench_tune.results.database import Database
from lrbench_tune.results.profile import TaskProfile


@dataclass(frozen=True, kw_only=True)
class OverSettings(Budgeted):
    profiles: Mapping[str, Mapping[str, Any]]  # by setting, as they were before any script had run
    vary: Sequence[str]

    @cached_property
    def given(self) -> dict[str, TaskProfile]:
        return {name: TaskProfile.from_dict(profile) for name, profile in self.profiles.items()}

    @cached_property
    def tasks(self) -> dict[str, TaskProfile]:
        """What is known of each setting by now."""
        learned = self.history.learned
        return {name: TaskProfile.from_dict(profile) for name, profile in learned.items()} if learned else self.given

    def task_of(self, setting: str | None) -> TaskProfile:
        return self.tasks[setting or next(iter(self.tasks))]

    @property
    def by(self) -> str:
        return self.task_of(None).metric

    @property
    def has_facts(self) -> bool:
        return all(task.is_known for task in self.tasks.values())

    @property
    def needs_facts(self) -> bool:
        return not self.has_facts

    def with_facts(self) -> Plan[Self]:
        searches = yield from self.searches()
        return self.after(learned={name: search.task.to_dict() for name, search in searches.items()})

    def searches(self) -> Plan[dict[str, Search]]:
        """Make each setting's search. A script is run for that, once: a later call gets the same trials' records."""
        return side_by_side({name: self._search_for(task) for name, task in self.given.items()})

    @abstractmethod
    def _search_for(self, task: TaskProfile) -> Plan[Search]: ...

    def suited(self, database: Database | None) -> Self:
        return self
