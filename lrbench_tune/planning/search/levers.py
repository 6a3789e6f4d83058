"""What a search may vary, and which optimizers that brings in for a task."""

from collections.abc import Iterable, Iterator, Sequence

from lrbench_tune.errors import InputError, unknown
from lrbench_tune.policies.optimizers import OPTIMIZERS, OptimizerSpec
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.remarks import (
    LeftOut,
)

LEVERS = ("schedule", "weight_decay", "optimizer")  # what "all" stands for
_ON_REQUEST = ("embeddings",)
_CHALLENGERS = sorted(
    (kind for kind in OPTIMIZERS.values() if kind.promise is not None), key=lambda kind: -(kind.promise or 0)
)


def chosen_levers(vary: str | Iterable[str]) -> list[str]:
    """Return the things to vary that the user's words ask for. The schedule always varies."""
    names = vary.replace(",", " ").split() if isinstance(vary, str) else list(vary)
    names = [str(name).lower().replace("-", "_") for name in names]
    for name in names:
        if name not in ("all", *LEVERS, *_ON_REQUEST):
            raise InputError(unknown("thing to vary", name, ("all", *LEVERS, *_ON_REQUEST)))
    wanted = {"schedule", *names, *(LEVERS if "all" in names else ())}
    return [lever for lever in (*LEVERS, *_ON_REQUEST) if lever in wanted]


def challengers(task: TaskProfile) -> list[OptimizerSpec]:
    """The optimizers that may take the place of the task's own, the most promising first."""
    return [
        OptimizerSpec(kind.name)
        for kind in _CHALLENGERS
        if kind.name in task.takes and kind.name != task.optimizer
        if task.has_hidden_matrices or not kind.needs_hidden_matrices
    ]


def untried(task: TaskProfile, vary: Sequence[str]) -> tuple[str, ...]:
    """Return the names of what `vary="all"` would add to this search."""
    if not task.can(Ability.SWAP_OPTIMIZER):
        return ()
    others = [each.kind.title for each in challengers(task)]
    things = [] if "optimizer" in vary else list(others)
    if "weight_decay" not in vary and (task.optimizer_kind.decay_gain or others):
        things.append("weight decay")
    return tuple(things)


def left_out(task: TaskProfile, vary: Sequence[str]) -> Iterator[LeftOut]:
    """Yield what was asked for, and could not be tried."""
    if "embeddings" in vary and not task.has_embeddings:
        yield LeftOut("no embeddings")
    elif "embeddings" in vary and "optimizer" not in vary and task.optimizer != "muon":
        yield LeftOut("needs muon")
    if "optimizer" in vary:
        if missing := tuple(kind.title for kind in _CHALLENGERS if kind.name not in (*task.takes, task.optimizer)):
            yield LeftOut("not from outside", missing)
        for kind in _CHALLENGERS:
            if kind.needs_hidden_matrices and kind.name in task.takes and not task.has_hidden_matrices:
                yield LeftOut("no hidden matrix", (kind.title,))
    elif "weight_decay" in vary and not task.optimizer_kind.decay_gain:
        yield LeftOut("no timescale", (task.optimizer,))
