"""Records the training loss of each update, as it is handed to `backward`, without waiting for its device."""

from __future__ import annotations

import atexit
import sys
import weakref
from collections import deque
from typing import Any, Callable

from _lrbench_tools import TraceWriter


class Losses:
    """Sums the losses of an update's backward passes, as its gradient does, and writes that to the trace."""

    def __init__(self, trace: TraceWriter) -> None:
        self._trace = trace
        self._sum: Any = None
        self._unscaled: tuple[Callable[[], Any], Any] | None = None  # a scaled loss, and what it was before
        self._arriving: deque[tuple[Any, Any, str]] = deque()  # copies from a GPU, each with its event and its group
        self.is_paused = False  # as while an optimizer tries further points with its closure
        atexit.register(self._write, wait=True)

    def on_scaling(self, original: Callable[..., Any], scaler: Any, *args: Any, **kwargs: Any) -> Any:
        """Call a method that scales a loss by a changing factor, and remember the loss as it was before."""
        scaled, (loss, *_) = original(scaler, *args, **kwargs), (*args, *kwargs.values())
        if _is_scalar(loss):
            self._unscaled = weakref.ref(scaled), loss.detach()
        return scaled

    def on_engine_backward(
        self, original: Callable[..., Any], engine: Any, loss: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """Take the loss before DeepSpeed's `backward`, which scales it inside the call."""
        self.on_backward(loss)
        self.is_paused = True
        try:
            return original(engine, loss, *args, **kwargs)
        finally:
            self.is_paused = False

    def on_backward(self, tensors: Any, grad_tensors: Any = None, *args: Any, **kwargs: Any) -> None:
        """Add the loss of a backward pass to the update's sum."""
        if grad_tensors is not None or self.is_paused:  # a gradient is passed on, as by a checkpointed layer
            return
        for loss in filter(_is_scalar, tensors if isinstance(tensors, (list, tuple)) else [tensors]):
            value = self._unscaled[1] if self._unscaled and self._unscaled[0]() is loss else loss.detach()
            value = value.to(sys.modules["torch"].float32, copy=True)
            self._sum = value if self._sum is None else self._sum + value.to(self._sum.device)

    def on_update(self, group: str) -> None:
        """Record the update's loss. `group` is the first that it changed, or empty if a scaler skipped it."""
        if self._sum is None:
            return
        total, self._sum, arrival = self._sum, None, None
        if total.is_cuda:
            cuda = sys.modules["torch"].cuda
            with cuda.device(total.device):
                total, arrival = total.to("cpu", non_blocking=True), cuda.Event()
                arrival.record()
        self._arriving.append((total, arrival, group))
        self._write()

    def _write(self, wait: bool = False) -> None:
        while self._arriving:
            total, arrival, group = self._arriving[0]
            if arrival is not None and wait:
                arrival.synchronize()
            elif arrival is not None and not arrival.query():
                return
            self._arriving.popleft()
            self._trace.note(loss=float(total), of=group)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, sys.modules["torch"].Tensor) and value.numel() == 1 and value.is_floating_point()
