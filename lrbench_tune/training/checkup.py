"""Checks each of this machine's devices for `doctor`, by training a small model with the loop that trials use."""

import itertools
import math
import uuid
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn

from lrbench_tune.errors import describe
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.policies import parse_policy
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.task_trials import load_state, save_state
from lrbench_tune.training.loop.trainer import Trainer
from lrbench_tune.training.process import PRECISIONS, accelerator
from lrbench_tune.training.task import Task

_STEPS = 30


def try_devices(folder: RunFolder) -> dict[str, str | None]:
    """Train on the CPU, and on each GPU in each precision. Return each attempt's error, or None where it worked."""
    gpu = accelerator()
    gpus = [str(gpu)] if gpu else []
    if gpu and gpu.type == "cuda":
        gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    errors: dict[str, str | None] = {}
    for device, precision in [("cpu", "float32"), *itertools.product(gpus, PRECISIONS)]:
        try:
            _train_and_resume(torch.device(device), precision, folder)
            errors[f"{device}, {precision}"] = None
        except Exception as error:
            errors[f"{device}, {precision}"] = describe(error)
    return errors


def why_no_gpu() -> str | None:
    """Return the reason why torch can use no GPU, or None if it can use one."""
    if accelerator():
        return None
    is_built = torch.backends.cuda.is_built() or torch.backends.mps.is_built()
    return "torch finds no working driver or device" if is_built else "torch is a build for CPUs only"


def _model() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(2, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Dropout(0.1), nn.Flatten(), nn.Linear(32, 2)
    )


def _train_and_resume(device: torch.device, precision: str, folder: RunFolder) -> None:
    images = torch.randn(256, 2, 4, 4, generator=torch.Generator().manual_seed(0))
    data, loss = (images, images.mean((2, 3)).argmax(1)), partial(F.cross_entropy, weight=torch.tensor([1.0, 2.0]))
    loaded = LoadedTask(Task("doctor", _model, data, data, steps=_STEPS, loss=loss, precision=precision), device)
    settings, name = RunSettings(parse_policy("LINEAR(k=0.05)"), eval_every=_STEPS // 2), f"{uuid.uuid4().hex}.pt"
    whole = Trainer(loaded, settings)
    whole.advance()
    save_state(folder, name, whole.state_dict())
    whole.advance()
    resumed = Trainer(loaded, settings)
    resumed.load_state_dict(load_state(folder, name))
    resumed.advance()
    if whole.metrics.get("accuracy", 0) < 0.75:
        raise RuntimeError(f"it did not learn an easy task: {whole.metrics.get('accuracy', 'diverged')}")
    if not math.isclose(whole.metrics["loss"], resumed.metrics.get("loss", math.inf), rel_tol=0.05):
        raise RuntimeError("it ended differently after its checkpoint")
