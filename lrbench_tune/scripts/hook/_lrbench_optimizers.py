"""Hooks the start and the end of each optimizer step: torch's, DeepSpeed's, Keras's and fastai's."""

from __future__ import annotations

import functools
import sys
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable

from _lrbench_asking import Asker
from _lrbench_building import name_of
from _lrbench_foreign import hook_fastai, hook_keras
from _lrbench_lineage import Lineage, TrackedGroup
from _lrbench_measuring import Measuring
from _lrbench_recipe import Substitution
from _lrbench_steering import Steering
from _lrbench_steps import Step
from _lrbench_tools import TraceWriter, after, wrap
from _lrbench_variation import Variation

if TYPE_CHECKING:
    from ._lrbench_settings import Settings

_GRAPH = (
    "It captures optimizer.step() in a CUDA graph, whose replays would keep one rate. Step the optimizer outside the "
    "graph, or turn the capture off."
)


class Optimizers:
    """Sets the rates around each step, and tells the hook's other parts of each update."""

    def __init__(self, trace: TraceWriter, folder: Path, settings: Settings) -> None:
        self._trace, self._lineage = trace, Lineage(trace, folder)
        self._substitution = Substitution(settings)
        self.steering = Steering(self._lineage, Asker(trace, folder), self._substitution, folder, settings)
        self._describes = settings["describes"]
        self.measuring = Measuring(trace, settings, self.steering.on_count)
        self.variation = Variation(settings["further_seed"]) if settings["further_seed"] else None
        self._open: list[tuple[Any, Step | None]] = []  # each with the frame of torch's wrapper of `step`
        self._described: weakref.WeakSet[Any] = weakref.WeakSet()
        self._kinds: set[tuple[str, int]] = set()
        self._parents: set[type] = set()
        self._in_engine: set[TrackedGroup] | None = None
        self._updates_at_last_scaling = 0

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Map the name of a module to the function that hooks it once it is imported."""
        return {
            "torch": self._hook_torch,
            "torch.distributed.fsdp.sharded_grad_scaler": self._hook_sharded_scaler,
            "deepspeed.runtime.engine": lambda module: wrap(module, "DeepSpeedEngine._take_model_step", self._engine),
            "keras.src.optimizers.base_optimizer": functools.partial(hook_keras, self._foreign_step, self._trace),
            "fastai.optimizer": functools.partial(hook_fastai, self._foreign_step, self.steering.groups),
            "torch.distributed.checkpoint.state_dict": lambda module: wrap(
                module, "_init_optim_state", self._without_counting_steps
            ),
            "torch._dynamo.eval_frame": _keep_step_hooks,
        }

    def updates(self) -> int:
        """Return the updates that this process has made, of all groups together."""
        return self._lineage.updates

    def _hook_torch(self, torch: Any) -> None:
        hooks = sys.modules["torch.optim.optimizer"]
        if not hasattr(hooks, "register_optimizer_step_pre_hook"):
            self._trace.note(problem=f"Its torch is version {torch.__version__}. Upgrade that to 2.0 or later.")
            return
        self._cuda = torch.cuda
        hooks.register_optimizer_step_pre_hook(self._before_step)
        hooks.register_optimizer_step_post_hook(self._after_step)
        self.steering.groups.hook(hooks.Optimizer, lambda optimizer: optimizer.param_groups)
        after(hooks, "Optimizer.add_param_group", self._lineage.on_new_group)
        after(getattr(torch.amp, "GradScaler", None) or torch.cuda.amp.GradScaler, "update", self._on_scaling)
        self._trace.note(torch=True)

    def _before_step(self, optimizer: Any, args: Any, kwargs: Any) -> Any:
        if self._substitution.is_stepping:
            return None
        frame = sys._getframe(1)
        while self._open and not _is_inside(frame, self._open[-1][0]):  # that step raised
            self._close(has_updated=False)
        step = self._step_of(optimizer)
        self._open.append((frame, step))
        if step is None:
            return None
        if len(self._open) == 1 and not self._in_engine:
            self._before_update(optimizer)
        step.hold()
        closure = kwargs.get("closure") or (args[1] if len(args) > 1 else None)
        if not callable(closure):
            self._substitution.step_for(optimizer, self._in_engine is not None)
            return None

        def closure_under_own_rates() -> Any:
            """Give the closure the script's rates: Lightning's training step runs here, and may read or set them."""
            step.release()
            loss = closure()
            if self.measuring.losses:
                self.measuring.losses.is_paused = True  # any further call is at other weights
            step.hold()
            self._substitution.step_for(optimizer, self._in_engine is not None)
            return loss

        if kwargs.get("closure"):
            return args, {**kwargs, "closure": closure_under_own_rates}
        return (args[0], closure_under_own_rates, *args[2:]), kwargs

    def _before_update(self, optimizer: Any) -> None:
        self.measuring.before_update(optimizer)
        if self.variation:
            self.variation.before_update()

    def _without_counting_steps(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Hide the step at a rate of 0 by which torch only creates an optimizer's state, as that is no update."""
        self._substitution.is_stepping = True
        try:
            return original(*args, **kwargs)
        finally:
            self._substitution.is_stepping = False

    def _after_step(self, optimizer: Any, args: Any, kwargs: Any) -> None:
        if self._substitution.is_stepping:
            return
        frame = sys._getframe(1)
        while self._open and not _is_inside(frame, self._open[-1][0]):
            self._close(has_updated=False)
        if self._open and self._open[-1][0] is frame:
            self._close(has_updated=True)

    def _close(self, has_updated: bool) -> None:
        _, step = self._open.pop()
        if step:
            self._substitution.after_step()
            if has_updated:
                self.measuring.after_update(step.finish(self._trace, self._in_engine))
            if self.measuring.losses:
                self.measuring.losses.is_paused = False
            step.release()

    def _step_of(self, optimizer: Any) -> Step | None:
        """Return the Step for this call of the optimizer, or None if it is no update of its own."""
        groups = optimizer.param_groups
        if any(group.get("lr") is None for group in groups):
            self._trace.note(problem=f"Its {type(optimizer).__name__} has no learning rate to set. Give it an lr.")
            return None
        if self._is_capturing(groups):
            self._trace.note(problem=_GRAPH)
            return None
        overflow = getattr(optimizer, "found_inf", None)  # a fused optimizer then skips by itself
        if overflow is not None and not getattr(overflow, "is_cuda", False) and overflow:
            return None
        if self._open:
            groups = [group for group in groups if not any(step and step.covers(group) for _, step in self._open)]
        if not groups:
            return None
        if optimizer not in self._described:
            self._describe(optimizer)
            self._hook_parents(type(optimizer))
        return Step(self.steering, optimizer, [(group, group["params"]) for group in groups])

    def _is_capturing(self, groups: list[Any]) -> bool:
        try:
            may_be = self._cuda.is_initialized() or groups[0].get("capturable")
            return bool(may_be and self._cuda.is_current_stream_capturing())
        except RuntimeError:  # no CUDA
            return False

    def _describe(self, optimizer: Any) -> None:
        self._described.add(optimizer)
        kind = name_of(optimizer), sum(len(group["params"]) for group in optimizer.param_groups)
        if self._describes and kind not in self._kinds:  # looking for the model is slow
            self._kinds.add(kind)
            is_replaceable = self._substitution.can_replace(optimizer, self._in_engine is not None)
            roles = self._substitution.weights_by_role(optimizer) if is_replaceable else {}
            self._trace.note(
                optimizer=kind[0],
                is_replaceable=is_replaceable,
                has_hidden_matrices=bool(roles.get("hidden")),
                has_embeddings=bool(roles.get("embeddings")),
            )
        is_cycled = any("max_momentum" in group for group in optimizer.param_groups)
        if is_cycled and self._substitution.leaves_momentum(optimizer):
            self._trace.note(cycles_momentum=True)

    def _hook_parents(self, kind: type) -> None:
        """Wrap the `step` of the optimizer's torch base classes, since torch hooks only the outermost."""

        def parent_step(original: Callable[..., Any], optimizer: Any, *args: Any, **kwargs: Any) -> Any:
            step = next((each for _, each in self._open if each and each.optimizer is optimizer), None)
            if step is None or type(optimizer).__module__.startswith("torch.optim."):
                return original(optimizer, *args, **kwargs)
            step.hold_again()
            result = original(optimizer, *args, **kwargs)
            step.read_back()
            return result

        for parent in kind.__mro__[1:]:
            if parent.__module__.startswith("torch.optim.") and parent not in self._parents:
                self._parents.add(parent)
                if "step" in vars(parent) and parent.__name__ != "Optimizer":
                    wrap(parent, "step", parent_step)

    def _hook_sharded_scaler(self, module: Any) -> None:
        if "update" in vars(module.ShardedGradScaler):
            after(module, "ShardedGradScaler.update", self._on_scaling)

    def _on_scaling(self, scaler: Any, *args: Any, **kwargs: Any) -> None:
        if scaler.is_enabled() and self._lineage.updates == self._updates_at_last_scaling:
            self.measuring.on_skipped_update()
        self._updates_at_last_scaling = self._lineage.updates

    def _engine(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Count a DeepSpeed step as one update, though ZeRO steps once for each group, or for each part of one."""
        self._in_engine = set()
        try:
            return original(*args, **kwargs)
        finally:
            if not self._in_engine:
                self.measuring.on_skipped_update()
            self._in_engine = None

    def _foreign_step(self, optimizer: Any, groups: list[Any], update: Callable[[], Any]) -> Any:
        """Make an update of an optimizer that is not torch's. It needs `param_groups`, whose dicts have "params"."""
        if optimizer not in self._described:
            self._describe(optimizer)
        self._substitution.check_keeps(optimizer)
        self._before_update(optimizer)
        step = Step(self.steering, optimizer, groups)
        step.hold()
        try:
            result = update()
            self.measuring.after_update(step.finish(self._trace, None))
        finally:
            step.release()
        return result


def _keep_step_hooks(module: Any) -> None:
    """Put back the hooks that torch 2.0 takes off its optimizers' steps when it first compiles anything."""
    optim = sys.modules["torch"].optim

    def patch(original: Callable[..., Any]) -> None:
        original()
        module.TorchPatcher.patch = staticmethod(lambda: None)  # it is meant to act once
        for kind in vars(optim).values():
            if isinstance(kind, type) and issubclass(kind, optim.Optimizer) and kind is not optim.Optimizer:
                kind.step = optim.Optimizer.profile_hook_step(kind.step)  # type: ignore[attr-defined]
                kind.step.hooked = True  # type: ignore[attr-defined]

    if sys.modules["torch"].__version__.startswith("2.0."):
        wrap(module, "TorchPatcher.patch", patch)


def _is_inside(frame: Any, outer: Any) -> bool:
    while frame is not None and frame is not outer:
        frame = frame.f_back
    return frame is not None
