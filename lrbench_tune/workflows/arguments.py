"""The arguments that the workflows have in common, and turning them into the plain data of a request."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypedDict

from lrbench_tune.errors import InputError
from lrbench_tune.policies import Policy, Recipe, parse_recipe
from lrbench_tune.policies.optimizers import parse_optimizer
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.workflows.storing import DatabaseChoice

if TYPE_CHECKING:
    from torch.optim.lr_scheduler import LRScheduler

Baseline: TypeAlias = "Recipe | Policy | str | LRScheduler | None"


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


def policy_text(policy: Baseline, task: TaskProfile) -> str | None:
    """Return the text of a recipe or a policy, or of the rates that a torch scheduler gives."""
    if policy is None:
        return None
    if isinstance(policy, Recipe | Policy | str):
        return str(parse_recipe(policy))
    # This imports torch, which a script's driver can spare.
    from lrbench_tune.training.optim.from_scheduler import as_baseline

    return str(as_baseline(policy, known_steps(task, "A scheduler"), task.steps_per_epoch))


def known_steps(task: TaskProfile, subject: str) -> int:
    """Return the length of a run, or raise an InputError that says that `subject` needs it."""
    if not task.steps:
        raise InputError(f"{subject} needs the length of a run beforehand. Give it with --steps N.")
    return task.steps


def optimizer_choices(names: Iterable[str] | str | None, task: TaskProfile) -> list[str | None]:
    """Return the optimizers' texts. None stands for the task's own, with its hyperparameters."""
    choices = [names] if isinstance(names, str) else list(names or ())
    if not all(isinstance(name, str) for name in choices):
        raise InputError("optimizers takes names, such as 'adamw'. Give an optimizer of your own to the Task.")
    return [None if name == task.optimizer else str(parse_optimizer(name)) for name in choices] or [None]
