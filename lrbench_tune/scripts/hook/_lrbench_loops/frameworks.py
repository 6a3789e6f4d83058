"""Reads from a framework's own counters how many updates it has yet to make, without setting anything up.

To add a framework, write a function that returns a `Count`, and give it a row in `_FRAMEWORKS`.
"""

from __future__ import annotations

import math
from typing import Any, Callable, NamedTuple

from .source import variables_of

_STOPPERS = ("EarlyStopping", "StopTraining", "Timer", "GradientAccumulationScheduler")


class Count(NamedTuple):
    """Holds the updates that a framework has left. One of its `callbacks` may put that in doubt."""

    left: float  # the present update included
    evidence: str
    callbacks: Any = ()
    doubt: str = ""


def count_by_framework(frames: list[Any], updates_so_far: int) -> tuple[int, Count] | None:
    """Return the index of the outermost frame of a known framework, and its count. None if there is no such frame."""
    for index, frame in enumerate(frames):
        owner = variables_of(frame).get("self") if "self" in frame.f_code.co_varnames[:1] else None
        classes = {f"{each.__module__.partition('.')[0]}.{each.__name__}" for each in type(owner).__mro__}
        for name in sorted(classes & _FRAMEWORKS.keys()):
            try:
                count = _FRAMEWORKS[name](owner, frames[index:], updates_so_far)
            except (AttributeError, TypeError, LookupError, StopIteration):  # a version or a loop of another kind
                continue
            stoppers = [kind for kind in _class_names(count.callbacks) if kind.startswith(_STOPPERS)]
            return index, count._replace(doubt=f"its {stoppers[0]} may change that") if stoppers else count
    return None


def _class_names(callbacks: Any) -> list[str]:
    return [kind.__name__ for callback in callbacks for kind in type(callback).__mro__]


def _transformers(trainer: Any, frames: list[Any], updates_so_far: int) -> Count:
    left = trainer.state.max_steps - trainer.state.global_step
    return Count(left, "the Trainer's max_steps", trainer.callback_handler.callbacks)


def _lightning(trainer: Any, frames: list[Any], updates_so_far: int) -> Count:
    """Count by hand, since the Trainer's `estimated_stepping_batches` would set up its loaders."""
    together, batches = trainer.accumulate_grad_batches, trainer.num_training_batches
    left = trainer.max_steps - trainer.global_step if trainer.max_steps > 0 else math.inf
    if batches < math.inf and (trainer.max_epochs or -1) > 0:
        done = trainer.fit_loop.epoch_loop.batch_idx // together
        left = min(left, (trainer.max_epochs - trainer.current_epoch) * math.ceil(batches / together) - done)
    return Count(left, "the batches, epochs and steps of Lightning's Trainer", trainer.callbacks)


def _keras(model: Any, frames: list[Any], updates_so_far: int) -> Count:
    fit = next(each for each in map(variables_of, frames) if "epoch_iterator" in each)
    batches, together = fit["epoch_iterator"].num_batches, model.optimizer.gradient_accumulation_steps or 1
    left = (fit["epochs"] - fit["epoch"]) * batches - fit.get("begin_step", fit.get("step"))
    return Count(1 + (left - 1) // together, "the batches and epochs of Keras's fit", fit["callbacks"].callbacks)


def _fastai(learner: Any, frames: list[Any], updates_so_far: int) -> Count:
    left = (learner.n_epoch - learner.epoch) * learner.n_iter - learner.iter
    name = frames[0].f_code.co_name
    doubt = "" if name.startswith("fit") else f"fastai's {name} goes on to a further training"
    return Count(left, "the batches and epochs of fastai's Learner", learner.cbs, doubt)


def _mmengine(runner: Any, frames: list[Any], updates_so_far: int) -> Count:
    together = getattr(runner.optim_wrapper, "_accumulative_counts", 1)
    left = math.ceil(runner._train_loop.max_iters / together) - runner._train_loop.iter // together
    return Count(left, "the max_iters of mmengine's Runner", runner.hooks)


def _stable_baselines(model: Any, frames: list[Any], updates_so_far: int) -> Count:
    rollout = model.n_steps * model.n_envs
    each = getattr(model, "n_epochs", 1) * math.ceil(rollout / getattr(model, "batch_size", rollout))
    rollouts = 1 + math.ceil((model._total_timesteps - model.num_timesteps) / rollout)
    doubt = "its target_kl may skip some" if getattr(model, "target_kl", None) else ""
    return Count(rollouts * each - updates_so_far % each, "the rollouts of stable-baselines3's learn", doubt=doubt)


# By the package and the name of a class whose method is running. Another framework is another row.
_FRAMEWORKS: dict[str, Callable[[Any, list[Any], int], Count]] = {
    "transformers.Trainer": _transformers,
    "lightning.Trainer": _lightning,
    "pytorch_lightning.Trainer": _lightning,
    "keras.Model": _keras,
    "fastai.Learner": _fastai,
    "mmengine.Runner": _mmengine,
    "stable_baselines3.OnPolicyAlgorithm": _stable_baselines,
}
