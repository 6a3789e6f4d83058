"""The one protocol of all that can be trained: Task, TrainingFunction and Script."""

from collections.abc import Callable, Generator, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

from lrbench_tune.errors import InputError
from lrbench_tune.planning.plan import Trial
from lrbench_tune.policies import Policy
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Point, Record

SECONDS_BETWEEN_REPORTS = 1.0


class Worker(NamedTuple):
    """Where trials run. `environment` is the driver's, as far as it applies there."""

    folder: RunFolder
    cpus: int
    gpus: float
    checkpoint_seconds: float
    environment: Mapping[str, str]
    scratch: str | None = None  # for scripts' private folders, in place of the temporary one


class Progress(NamedTuple):
    """`steps_trained` leaves out the steps that came from another trial's checkpoint.

    `policy` is given once that has changed. `news` are sentences that the user should read now.
    """

    step: int
    steps_trained: int
    evaluation: Point
    policy: Policy | None = None
    news: tuple[str, ...] = ()


Training = Generator[Progress, None, Record]
"""One trial. It yields about once a second, and cleans up after itself if it is closed early."""

TrialRunner = Callable[[Trial, TaskProfile], Training]


@runtime_checkable
class Workload(Protocol):
    @property
    def trains_with_our_torch(self) -> bool:
        """On the device that we choose. Its examination then trains there too."""

    def examine(self, gpus: float | None = None) -> TaskProfile:
        """Say what it is and what it can do, or raise InputError if it cannot work with a trial's `gpus`."""

    def open(self, worker: Worker) -> TrialRunner:
        """On a worker: load what all its trials there will share."""


def examine(workload: object) -> TaskProfile:
    """Describe it, wherever its trials may run."""
    return as_workload(workload).examine()


def as_workload(workload: object) -> Workload:
    if not isinstance(workload, Workload):
        raise InputError(
            f"Expected a Task; got {workload!r:.80}. Build one with lt.Task, or wrap a script or a loop of your own: "
            "lt.Script(command), lt.TrainingFunction(train, steps=2000)."
        )
    return workload
