"""What a search may vary, and which optimizers that brings in for a task."""

from collections.abc import Iterable, Sequence

from lrbench_tune.errors import InputError, unknown
from lrbench_tune.results.profile import Ability, TaskProfile

LEVERS = ("schedule", "weight_decay", "optimizer")
WITH_MOMENTUM = ("momentum", "nesterov", "caffe-momentum")  # which multiplies each step, and its decay, by ten
# Adam's decay passes through its normalisation, and so has no timescale.
WITH_TIMESCALE = ("sgd", *WITH_MOMENTUM, "adamw", "muon", "sgd-schedule-free", "adamw-schedule-free")
WITH_ADAMS_RATES = ("adam", "adamw", "muon", "adamw-schedule-free")  # or up to a few times those
BY_PROMISE = ("muon", None, "adamw-schedule-free", "adamw")  # None is the task's own
_CANDIDATES = {"muon": "Muon", "adamw-schedule-free": "Schedule-Free", "adamw": "AdamW"}


def chosen_levers(vary: str | Iterable[str]) -> list[str]:
    names = vary.replace(",", " ").split() if isinstance(vary, str) else list(vary)
    names = [str(name).lower().replace("-", "_") for name in names]
    for name in names:
        if name not in (*LEVERS, "all"):
            raise InputError(unknown("thing to vary", name, ("all", *LEVERS)))
    return [lever for lever in LEVERS if lever == "schedule" or lever in names or "all" in names]


def candidates(task: TaskProfile) -> list[str | None]:
    """The task's own comes first, as None."""
    takes = [name for name in task.takes if name != task.optimizer and (name != "muon" or task.has_hidden_matrices)]
    return [None, *(name for name in _CANDIDATES if name in takes)]


def untried(task: TaskProfile, vary: Sequence[str]) -> tuple[str, ...]:
    """What varying all would add."""
    if not task.can(Ability.SWAP_OPTIMIZER):
        return ()
    others = [_CANDIDATES[name] for name in candidates(task) if name]
    can_decay = task.optimizer in WITH_TIMESCALE or bool(others)
    return (*others * ("optimizer" not in vary), *["weight decay"] * (can_decay and "weight_decay" not in vary))


def left_out(task: TaskProfile, vary: Sequence[str]) -> list[str]:
    """Sentences on what was asked for, and could not be tried."""
    notes = []
    if "optimizer" in vary:
        if missing := [title for name, title in _CANDIDATES.items() if name not in (*task.takes, task.optimizer)]:
            notes.append(
                f"Left out: {', '.join(missing)}, which cannot be put into this script faithfully from outside."
            )
        if not task.has_hidden_matrices and "muon" in task.takes:
            notes.append("Left out: Muon, as the model trains no matrix between its first layer and its last.")
    elif "weight_decay" in vary and task.optimizer not in WITH_TIMESCALE:
        notes.append(f"Left out: weight decay, which has no timescale under {task.optimizer}. Vary the optimizer too.")
    return notes
