"""Puts the rate that ran in the place of the one that a script logs. Its scheduler never reads a logger."""

from __future__ import annotations

import copy
import functools
import numbers
import re
from typing import Any, Callable, Mapping

from _lrbench_tools import wrap

_NAMES_A_RATE = re.compile(r"(?i)(?<![a-z])(?:lrs?|learning[ _-]?rates?)(?![a-z])")
_NAMES_MORE = re.compile(r"(?i)momentum|decay|loss|ratio|scale|factor|warm|min|max|base|init")


class LoggedRates:
    """Corrects logged rates by `true_rate`, which maps a rate of the script's own to the one that ran."""

    def __init__(self, true_rate: Callable[[float], float]) -> None:
        self._true_rate = true_rate

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Map the name of a module to the function that hooks it once imported. Another library is another row."""
        return {
            "torch.utils.tensorboard.writer": self._hook_tensorboard,
            "tensorboardX.writer": self._hook_tensorboard,
            "wandb.sdk.wandb_run": functools.partial(wrap, dotted="Run.log", around=self._wandb_log),
            "mlflow.tracking.client": self._hook_mlflow,
            "transformers.trainer": functools.partial(wrap, dotted="Trainer.log", around=self._trainer_log),
        }

    def _corrected(self, name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            corrected = {key: self._corrected(f"{name}/{key}", each) for key, each in value.items()}
            return value if all(corrected[key] is value[key] for key in value) else corrected
        is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
        is_rate = is_number and _NAMES_A_RATE.search(str(name)) and not _NAMES_MORE.search(str(name))
        return self._true_rate(float(value)) if is_rate else value

    def _hook_tensorboard(self, module: Any) -> None:
        def scalar(original: Any, writer: Any, tag: Any, scalar_value: Any, *args: Any, **kwargs: Any) -> Any:
            return original(writer, tag, self._corrected(tag, scalar_value), *args, **kwargs)

        def scalars(original: Any, writer: Any, main_tag: Any, tag_scalar_dict: Any, *args: Any, **kwargs: Any) -> Any:
            return original(writer, main_tag, self._corrected(main_tag, tag_scalar_dict), *args, **kwargs)

        wrap(module, "SummaryWriter.add_scalar", scalar)
        wrap(module, "SummaryWriter.add_scalars", scalars)

    def _wandb_log(self, original: Any, run: Any, data: Any, *args: Any, **kwargs: Any) -> Any:
        return original(run, self._corrected("", data), *args, **kwargs)

    def _trainer_log(self, original: Any, trainer: Any, logs: Any, *args: Any, **kwargs: Any) -> Any:
        logs.update(self._corrected("", logs))  # it adds to this very dict, which its callers then return
        return original(trainer, logs, *args, **kwargs)

    def _hook_mlflow(self, module: Any) -> None:
        def metric(original: Any, client: Any, run_id: Any, key: Any, value: Any, *args: Any, **kwargs: Any) -> Any:
            return original(client, run_id, key, self._corrected(key, value), *args, **kwargs)

        def batch(original: Any, client: Any, run_id: Any, metrics: Any = (), *args: Any, **kwargs: Any) -> Any:
            copies = [copy.copy(each) for each in metrics or ()]
            for each in copies:
                each._value = self._corrected(each.key, each.value)
            return original(client, run_id, copies, *args, **kwargs)

        wrap(module, "MlflowClient.log_metric", metric)
        wrap(module, "MlflowClient.log_batch", batch)
