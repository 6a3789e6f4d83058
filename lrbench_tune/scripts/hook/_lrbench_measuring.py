"""Records all but the rates: the run's length, its training loss, its evaluations and what it loads."""

from __future__ import annotations

import functools
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable

from _lrbench_loops.gauge import Gauge
from _lrbench_loops.source import is_user_code, running_frames, user_sources
from _lrbench_losses import Losses
from _lrbench_teacher import TeacherWatch
from _lrbench_tools import TraceWriter, after, wrap

if TYPE_CHECKING:
    from ._lrbench_settings import Settings

_ENVIRONMENTS = ("gym", "gymnasium", "dm_env", "pettingzoo", "envpool", "torchrl")  # of reinforcement learning
_LIBRARIES = {  # that have schedules of their own, by a module that shows them to be in use
    "trainer": "transformers.trainer",
    "timm": "timm.scheduler",
    "lightning": "lightning.pytorch",
    "pytorch_lightning": "pytorch_lightning",
}
_LOSS_SCALERS = {  # beside torch's GradScaler
    "torch.distributed.fsdp.sharded_grad_scaler": "ShardedGradScaler.scale",
    "keras.src.optimizers.base_optimizer": "BaseOptimizer.scale_loss",
    "keras.src.optimizers.loss_scale_optimizer": "LossScaleOptimizer.scale_loss",
}


class Measuring:
    """Takes the measurements that the settings ask for. `on_count` gets the update of each count of the length."""

    def __init__(self, trace: TraceWriter, settings: Settings, on_count: Callable[[int], None]) -> None:
        self._trace, self._on_count, self._describes = trace, on_count, settings["describes"]
        self._gauge = Gauge(self._note_count) if settings["counts_updates"] else None
        self._teacher = TeacherWatch(trace) if self._describes and self._gauge else None
        self.losses = Losses(trace) if settings["reads_loss"] else None
        self._has_updated = self._has_evaluated = False
        self._last_loaded = ""
        self._untraced: Callable[..., None] = _call

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Map the name of a module to the function that hooks it once it is imported."""
        actions: dict[str, Callable[[Any], None]] = {
            "torch": self._hook_torch,
            "safetensors.torch": lambda module: wrap(module, "load_file", self._load),
            "torch.distributed.checkpoint": lambda module: after(module, "load", self._on_sharded_load),
        }
        if self.losses:
            for module, method in _LOSS_SCALERS.items():
                actions[module] = functools.partial(wrap, dotted=method, around=self.losses.on_scaling)
            around = self.losses.on_engine_backward
            actions["deepspeed.runtime.engine"] = lambda module: wrap(module, "DeepSpeedEngine.backward", around)
        return actions

    def before_update(self, optimizer: Any) -> None:
        """Count the run's length if that is due, watch for a teacher, and at first describe the setup."""
        if self._gauge and not self._gauge.is_done:
            self._untraced(self._gauge.on_step, optimizer)
        if self._teacher:
            self._untraced(self._teacher.on_update, optimizer)
        if self._gauge and not self._has_updated:
            self._untraced(self._describe, optimizer)
        self._has_updated = True

    def after_update(self, group: str) -> None:
        if self.losses:
            self._untraced(self.losses.on_update, group)

    def on_skipped_update(self) -> None:
        """Count and record a step that was left out after an overflow."""
        if self._gauge:
            self._gauge.on_skipped_step()
        self.after_update("")
        self._trace.skipped_step()

    def _hook_torch(self, torch: Any) -> None:
        self._untraced = getattr(torch, "_disable_dynamo", lambda function: function)(_call)  # for torch.compile
        wrap(torch, "load", self._load)
        after(torch.optim.Optimizer, "load_state_dict", self._on_restoring_optimizer)
        after(torch.nn.Module, "load_state_dict", lambda *_, **__: self._on_restoring("weights"))
        if self._gauge or self.losses:
            wrap(torch.autograd, "backward", self._backward)
        if self.losses:
            wrap(getattr(torch.amp, "GradScaler", None) or torch.cuda.amp.GradScaler, "scale", self.losses.on_scaling)
        if self._describes:
            after(torch.nn.Module, "eval", self._on_eval)

    def _backward(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._gauge and not self._gauge.is_done:
            self._untraced(self._gauge.on_backward)
        if self.losses:
            self._untraced(self.losses.on_backward, *args, **kwargs)
        return original(*args, **kwargs)

    def _note_count(self, **fields: Any) -> None:
        self._trace.note(**fields)
        self._on_count(fields["update"])

    def _describe(self, optimizer: Any) -> None:
        cuda, files = sys.modules["torch"].cuda, [frame.f_code.co_filename for frame in running_frames()]
        self._trace.note(
            devices=sorted({str(weight.device) for group in optimizer.param_groups for weight in group["params"]}),
            visible_gpus=cuda.device_count() if cuda.is_initialized() else 0,
            environment=next((name for name in _ENVIRONMENTS if name in sys.modules), ""),
            libraries=[name for name, module in _LIBRARIES.items() if module in sys.modules],
            sources=user_sources(),
            is_own_loop=all(
                is_user_code(file) or "-packages" not in file or "-packages/torch/" in file for file in files
            ),
        )

    def _on_eval(self, module: Any) -> None:
        if self._has_updated and not self._has_evaluated:
            self._has_evaluated = True
            self._trace.note(evaluates=True)

    def _load(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        try:
            loaded = original(*args, **kwargs)
        except Exception:
            self._trace.note(unreadable=_path_of(*args, **kwargs))
            raise
        self._last_loaded = _path_of(*args, **kwargs)
        return loaded

    def _on_sharded_load(self, state_dict: Any, **options: Any) -> None:
        """Note a sharded load as restoring weights, since it loads straight into the tensors that it is given."""
        self._last_loaded = _path_of(options.get("checkpoint_id") or options.get("storage_reader"))
        self._on_restoring("weights")

    def _on_restoring_optimizer(self, optimizer: Any, *args: Any, **kwargs: Any) -> None:
        if not self._has_updated:
            first: dict[str, Any] = next((each for each in optimizer.state.values() if isinstance(each, dict)), {})
            self._on_restoring("optimizer state", int(first.get("step", 0)))

    def _on_restoring(self, what: str, steps: int = 0) -> None:
        """Note a restore from a file before the first update. `steps` are those that the optimizer has made."""
        if self._last_loaded and not self._has_updated:
            self._trace.note(loaded=self._last_loaded, what=what, steps=steps)


def _path_of(f: Any = None, *args: Any, **kwargs: Any) -> str:
    """Return the absolute path among a loader's arguments, or an empty string if it reads from memory."""
    f = f or kwargs.get("filename")
    name = f if isinstance(f, (str, os.PathLike)) else getattr(f, "name", None) or getattr(f, "path", "")
    return str(Path(name).absolute()) if isinstance(name, (str, os.PathLike)) and name else ""


def _call(function: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    function(*args, **kwargs)
