"""What workflows over several settings have in common: each setting is a task of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.workflows.timing import Budgeted


@dataclass(frozen=True, kw_only=True)
class OverSettings(Budgeted):
    """Its plan gets to know each script by itself."""

    profiles: Mapping[str, Mapping[str, Any]]
    vary: Sequence[str]

    @cached_property
    def _tasks(self) -> dict[str, TaskProfile]:
        """What is known of each by now."""
        return {name: TaskProfile.from_dict(profile) for name, profile in self.profiles.items()}

    def task_of(self, setting: str | None) -> TaskProfile:
        return self._tasks[setting or next(iter(self._tasks))]

    @property
    def by(self) -> str:
        return self.task_of(None).metric

    @property
    def needs_facts(self) -> bool:
        return False

    @property
    def has_facts(self) -> bool:
        return all(task.is_known for task in self._tasks.values())

    def suited(self, database: Any) -> Self:
        return self
