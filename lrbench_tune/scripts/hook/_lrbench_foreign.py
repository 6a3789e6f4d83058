"""Hooks the optimizers that are not torch's: fastai's, and Keras's on torch."""

from __future__ import annotations

import functools
import sys
import weakref
from typing import Any, Callable

from _lrbench_checkpoints import OLD_COUNT, KnownGroups
from _lrbench_tools import TraceWriter, wrap

# Takes the optimizer, its groups with their weights, and the update itself.
ForeignStep = Callable[[Any, Any, Callable[[], Any]], Any]


def hook_fastai(foreign_step: ForeignStep, groups: KnownGroups, module: Any) -> None:
    """Send the steps of fastai's optimizers through `foreign_step`, and mark their checkpoints."""
    groups.hook(module.Optimizer, lambda optimizer: optimizer.hypers)
    wrap(module, "Optimizer.step", functools.partial(_fastai_step, foreign_step))


def _fastai_step(
    foreign_step: ForeignStep, original: Callable[..., Any], optimizer: Any, *args: Any, **kwargs: Any
) -> Any:
    groups = list(zip(optimizer.hypers, map(list, optimizer.param_lists)))
    return foreign_step(optimizer, groups, lambda: original(optimizer, *args, **kwargs))


def hook_keras(foreign_step: ForeignStep, trace: TraceWriter, module: Any) -> None:
    """Send the updates of Keras's optimizers through `foreign_step`, and have them use the rate that it sets."""
    views: weakref.WeakKeyDictionary[Any, _KerasView] = weakref.WeakKeyDictionary()

    def apply_gradients(original: Callable[..., Any], optimizer: Any, grads: Any, variables: Any) -> Any:
        if module.backend.backend() != "torch":
            trace.note(problem="Its Keras does not run on torch. Set KERAS_BACKEND=torch.")
            return original(optimizer, grads, variables)
        view = views.get(optimizer) or views.setdefault(optimizer, _KerasView(optimizer, variables))
        view.calls += 1
        if view.calls % (optimizer.gradient_accumulation_steps or 1):
            return original(optimizer, grads, variables)
        (group,) = view.param_groups
        group["lr"] = view.own_rate(optimizer)
        view.is_stepping = True
        try:
            return foreign_step(view, [(group, group["params"])], lambda: original(optimizer, grads, variables))
        finally:
            view.is_stepping = False

    def current_rate(original: Callable[..., Any], optimizer: Any) -> Any:
        view = views.get(optimizer)
        if view and view.is_stepping:
            return view.param_groups[0]["lr"].clone()
        return original(optimizer)

    wrap(module, "BaseOptimizer._backend_apply_gradients", apply_gradients)
    wrap(module, "BaseOptimizer._get_current_learning_rate", current_rate)


class _KerasView:
    """Presents a Keras optimizer as one parameter group. Its checkpoints hold its own count of updates."""

    def __init__(self, optimizer: Any, variables: Any) -> None:
        self.recipe_name = f"keras-{type(optimizer).__name__.lower()}"
        counter = optimizer._iterations if hasattr(optimizer, "_iterations") else optimizer.iterations  # before 3.5
        self.calls, self.is_stepping = int(counter.numpy()), False
        updates = self.calls // (optimizer.gradient_accumulation_steps or 1)
        self.param_groups: Any = [{"params": [variable.value for variable in variables], OLD_COUNT: updates}]
        self._rate: Any = None

    def own_rate(self, optimizer: Any) -> Any:
        """Return a copy of the script's own rate, in one tensor for the whole run."""
        rate = optimizer.learning_rate
        rate = sys.modules["torch"].as_tensor(getattr(rate, "value", rate)).detach()
        self._rate = rate.clone() if self._rate is None else self._rate.copy_(rate)
        return self._rate
