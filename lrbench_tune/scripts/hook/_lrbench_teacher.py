"""Notices a moving teacher: weights that change without an optimizer, and that give the training its targets."""

from __future__ import annotations

import gc
import sys
import weakref
from typing import Any

from _lrbench_tools import TraceWriter

_COMPARED_AT, _MOST_WATCHED = 8, 200  # updates, and weights


class TeacherWatch:
    """Looks for such weights in a forward pass between two updates, in which an average for evaluation never runs."""

    def __init__(self, trace: TraceWriter) -> None:
        self._trace, self._updates = trace, 0
        self._samples: list[tuple[Any, Any]] = []
        self._moving: set[int] = set()
        self._handle: Any = None

    def on_update(self, optimizer: Any) -> None:
        """Sample the untrained weights at the first update, and later watch for those that have moved."""
        self._updates += 1
        if self._updates == 1:
            self._sample(optimizer)
        elif self._updates == _COMPARED_AT:
            pairs, self._samples = [(weight(), sample) for weight, sample in self._samples], []
            self._moving = {id(w) for w, sample in pairs if _can_be_read(w) and not _beginning(w).equal(sample)}
            if self._moving:
                self._handle = sys.modules["torch.nn.modules.module"].register_module_forward_pre_hook(self._on_forward)
        elif self._updates == _COMPARED_AT + 1 and self._handle:
            self._handle.remove()

    def _sample(self, optimizer: Any) -> None:
        trained = {id(weight) for group in optimizer.param_groups for weight in group["params"]}
        kind = sys.modules["torch"].nn.Parameter
        others = [each for each in gc.get_objects() if type(each) is kind and id(each) not in trained]
        others = [each for each in others if _can_be_read(each)]
        self._samples = [(weakref.ref(each), _beginning(each)) for each in others[:: 1 + len(others) // _MOST_WATCHED]]

    def _on_forward(self, module: Any, inputs: Any) -> None:
        moving = [weight for weight in module.parameters(recurse=False) if id(weight) in self._moving]
        if moving and not (moving[0].requires_grad and sys.modules["torch"].is_grad_enabled()):
            self._moving = set()
            self._trace.note(teacher=type(module).__name__)


def _can_be_read(weight: Any) -> bool:
    """Return False for a weight that has gone, is sparse, or has given up its memory to be sharded."""
    if weight is None or weight.is_meta or weight.layout != sys.modules["torch"].strided:
        return False
    return bool(weight.is_floating_point() and weight.is_contiguous() and weight.untyped_storage().nbytes())


def _beginning(weight: Any) -> Any:
    return weight.detach().view(-1)[:16].clone()
