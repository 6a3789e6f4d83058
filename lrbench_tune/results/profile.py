"""What is stored about a task."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

SCHEDULE_FREE = "schedule-free"  # in the name of every optimizer that averages its weights in place of a decay


@dataclass(frozen=True)
class TaskProfile:
    name: str
    dataset: str
    model: str
    optimizer: str
    steps: int
    metric: str = "accuracy"
    framework: str = "pytorch"
    steps_per_epoch: int | None = None
    batch_size: int | None = None
    input_shape: tuple[int, ...] = ()
    classes: int | None = None
    parameters: int | None = None
    validation_size: int | None = None
    test_size: int | None = None
    settings: str = ""  # whatever else makes results incomparable: precision, clipping, own hyperparameters
    own_loop: bool = False  # a training function, whose runs cannot be paused or branched

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls(**{**data, "input_shape": tuple(data.get("input_shape", ()))})
