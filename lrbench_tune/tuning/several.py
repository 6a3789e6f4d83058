"""Several workloads as one, so that a comparison is one experiment on one set of workers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Self

from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.workload import Training, TrialRunner, Worker, Workload
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.scripts.script import Script


@dataclass(frozen=True)
class Several:
    """A workload that hands each trial to the member that its `setting` names.

    A trial without a setting goes to the member named by `unnamed`, or else to the first.
    """

    members: Mapping[str, Workload]
    unnamed: str | None = None

    @property
    def trains_with_our_torch(self) -> bool:
        return any(member.trains_with_our_torch for member in self.members.values())

    def examine(self, gpus: float | None = None) -> TaskProfile:
        return next(iter(self.members.values())).examine(gpus)

    def pinned(self) -> Self:
        members: dict[str, Workload] = {}
        for name, member in self.members.items():
            earlier = next((each for each in members.values() if isinstance(each, Script)), None)
            members[name] = member.pinned(earlier) if isinstance(member, Script) else member
        return type(self)(members, self.unnamed)

    def open(self, worker: Worker) -> TrialRunner:
        @cache
        def runner_of(name: str) -> TrialRunner:
            return self.members[name].open(worker)

        def runner(trial: Trial, task: TaskProfile) -> Training:
            return runner_of(trial.setting or self.unnamed or next(iter(self.members)))(trial, task)

        return runner
