"""Varies a script by a further seed: other initial weights and another order, on the very same data.

Until it trains, the script draws from its generators exactly as on the first seed, so its splits and its synthetic
data stay as they are. Beside that, layers draw their weights a second time, shuffled orders are rotated, and the
generators take a new course at the first update.
"""

from __future__ import annotations

import random
import sys
import weakref
import zlib
from typing import Any, Callable, Iterator, NamedTuple

from _lrbench_tools import after, wrap

_INITIALISERS = (
    *("Tensor.uniform_", "Tensor.normal_", "nn.init.uniform_", "nn.init.normal_", "nn.init.trunc_normal_"),
    *("nn.init.xavier_uniform_", "nn.init.xavier_normal_", "nn.init.kaiming_uniform_", "nn.init.kaiming_normal_"),
    *("nn.init.orthogonal_", "nn.init.sparse_"),
)
_MOST_REMEMBERED = 1 << 20  # values of weights
# The remainder of a seed by the first shows that it is ours, even after a resume. Their product is below 2³¹.
_MARKS, _SEEDS = 65_521, 32_749


class _Drawn(NamedTuple):
    """Holds a weight's initial values on the first seed, and on this one."""

    weight: Callable[[], Any]
    first: Any
    further: Any


class Variation:
    """Hooks torch's initialisers, samplers and generators, to vary them by a `seed` other than 0."""

    def __init__(self, seed: int) -> None:
        self._seed, self._mark = seed, (seed + _MARKS // 2) % _MARKS
        self._weights: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()  # by their addresses
        self._drawn: dict[int, _Drawn] = {}
        self._trained: set[int] = set()
        self._room, self._is_drawing = _MOST_REMEMBERED, False

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Map the name of a module to the function that hooks it once it is imported."""
        return {"torch": self._hook_torch}

    def before_update(self) -> None:
        """Reseed the generators at the first update, and whenever the script has set its seed again."""
        if self._torch.initial_seed() % _MARKS == self._mark:
            return
        self._torch.manual_seed(self._derived(self._torch.default_generator) % _SEEDS * _MARKS + self._mark)
        random.seed(random.getrandbits(32) + self._seed)
        if numpy := sys.modules.get("numpy.random"):
            numpy.seed([numpy.randint(2**31), self._seed % 2**32])

    def _hook_torch(self, torch: Any) -> None:
        self._torch = torch
        for name in _INITIALISERS:
            wrap(torch, name, self._draw_twice)
        after(torch.optim.Optimizer, "add_param_group", self._on_new_group)
        wrap(torch.utils.data, "RandomSampler.__iter__", self._rotated)
        wrap(torch.utils.data, "DistributedSampler.__iter__", self._rotated)
        self._forward_hook = torch.nn.modules.module.register_module_forward_pre_hook(self._on_forward)

    def _derived(self, generator: Any) -> int:
        """Return a seed that is equal for generators in one state, so that what the script makes alike stays so."""
        return zlib.crc32(bytes(generator.get_state().tolist()), zlib.crc32(str(self._seed).encode()))

    def _draw_twice(self, draw: Callable[..., Any], tensor: Any, *args: Any, **kwargs: Any) -> Any:
        weight = None if self._is_drawing else self._weight_behind(tensor)
        if weight is None:
            return draw(tensor, *args, **kwargs)
        usual = self._torch.cuda.default_generators[tensor.device.index] if tensor.is_cuda else None
        generator = kwargs.get("generator") or usual or self._torch.default_generator
        self._is_drawing = True
        try:
            draw(tensor, *args, **kwargs)
            self._room -= weight.numel()
            first = weight.detach().clone() if self._room > 0 else None
            state = generator.get_state()
            generator.manual_seed(self._derived(generator))
            result = draw(tensor, *args, **kwargs)
            generator.set_state(state)
        finally:
            self._is_drawing = False
        if first is not None:
            self._drawn[id(weight)] = _Drawn(weakref.ref(weight), first, weight.detach().clone())
        return result

    def _weight_behind(self, tensor: Any) -> Any:
        """Return the parameter that the tensor is, or whose `data` it is. None for any other tensor."""
        is_plain = type(tensor) in (self._torch.Tensor, self._torch.nn.Parameter)
        if not is_plain or tensor.device.type not in ("cpu", "cuda") or tensor.is_sparse:
            return None
        if type(tensor) is self._torch.nn.Parameter:
            self._weights[tensor.data_ptr()] = tensor
        weight = self._weights.get(tensor.data_ptr())
        return weight if weight is not None and weight.data_ptr() == tensor.data_ptr() else None

    def _on_new_group(self, optimizer: Any, *args: Any, **kwargs: Any) -> None:
        for weight in optimizer.param_groups[-1]["params"]:
            self._trained.add(id(weight))
            if drawn := self._drawn.pop(id(weight), None):
                self._exchange(drawn.weight(), drawn.first, drawn.further)

    def _on_forward(self, module: Any, inputs: Any) -> None:
        """Give its first weights back to a network that runs and that no optimizer trains: it may make the data."""
        own = set(map(id, module.parameters()))
        has_training_begun = not own.isdisjoint(self._trained)
        for key, drawn in self._drawn.items():
            if key in own or has_training_begun:
                self._exchange(drawn.weight(), drawn.further, drawn.first)
        if has_training_begun:
            self._drawn, self._room = {}, 0
            self._forward_hook.remove()

    def _exchange(self, weight: Any, old: Any, new: Any) -> None:
        """Replace a weight's `old` values, unless the script has changed them or other ranks might not do the same."""
        distributed = self._torch.distributed
        if weight is None or (distributed.is_available() and distributed.is_initialized()):
            return
        if weight.shape == old.shape and weight.detach().equal(old.to(weight)):
            weight.data.copy_(new)

    def _rotated(self, original: Callable[..., Any], sampler: Any) -> Iterator[int]:
        if not self._trained or not getattr(sampler, "shuffle", True):
            return iter(original(sampler))
        count = len(sampler.dataset if hasattr(sampler, "dataset") else sampler.data_source)
        offset = 1 + zlib.crc32(str(self._seed).encode()) % max(1, count - 1)
        return ((index + offset) % count for index in original(sampler))
