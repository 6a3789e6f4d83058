"""Giving launchers that pay no heed to MASTER_PORT the trial's own port and devices, so that trials do not collide."""

from __future__ import annotations

import os
from typing import Any, Callable

from _lrbench_tools import wrap


class Launchers:
    def actions(self) -> dict[str, Callable[[Any], None]]:
        return {
            "accelerate.commands.launch": lambda module: wrap(module, "launch_command", _accelerate),
            "deepspeed.launcher.runner": lambda module: wrap(module, "parse_args", _deepspeed),
        }


def _accelerate(original: Callable[..., Any], arguments: Any) -> Any:
    arguments.main_process_port = int(os.environ["MASTER_PORT"])
    return original(arguments)


def _deepspeed(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """With --num_gpus it would take the machine's first GPUs, and not the trial's."""
    arguments = original(*args, **kwargs)
    arguments.master_port = int(os.environ["MASTER_PORT"])
    devices = [each for each in os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",") if each]
    if 0 < arguments.num_gpus <= len(devices):
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(devices[: arguments.num_gpus])
        arguments.num_gpus = -1
    return arguments
