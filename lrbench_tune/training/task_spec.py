"""The fields of a Task. They stand apart so that the training loop, which `Task` calls, need not import it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lrbench_tune.metrics import Metric, as_metric


@dataclass(frozen=True, eq=False, repr=False)
class TaskSpec:
    """Holds what the training loop reads of a task. Its subclass `Task` documents and validates the fields."""

    name: str
    model: Callable[[], nn.Module]
    train: Any
    validation: Any
    test: Any = None
    _: KW_ONLY
    optimizer: str | Callable[[nn.Module], torch.optim.Optimizer | Sequence[torch.optim.Optimizer]] = "adamw"
    steps: int | None = None
    epochs: float | None = None
    batch_size: int = 64
    loss: Callable[[Any, Any], Tensor] = F.cross_entropy
    metric: str | Metric | nn.Module = "accuracy"
    accumulate: int = 1
    clip_norm: float | None = None
    eval_every: int | None = None
    precision: str = "float32"
    parameters: Callable[[nn.Module], Iterable[Any]] | None = None
    augment: Callable[[Tensor], Tensor] | None = None
    forward: Callable[[nn.Module, Any], tuple[Any, Any]] | None = None
    step: Callable[[nn.Module, Any], Any] | None = None
    dataset: str | None = None
    model_name: str | None = None

    @property
    def goal(self) -> Metric:
        """Return the deciding metric as a Metric, in whichever form it was given."""
        metric = self.metric
        return as_metric(metric) if isinstance(metric, str | Metric) else Metric(type(metric).__name__, metric)
