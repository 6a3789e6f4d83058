"""Yields batches from any form of data, in an order that depends only on the seed and the epoch.

A position in the data is therefore two numbers, and a run can continue from any of them.
"""

import copy
import itertools
import multiprocessing
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from numbers import Integral
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.batches import map_tensors, tensors_in, to_device
from lrbench_tune.training.data.columns import as_tensors
from lrbench_tune.training.randomness import derive_seed, seeded

_SHARE_OF_FREE_GPU_MEMORY = 0.25
_SENT_TO_WORKERS = ("dataset", "collate_fn", "worker_init_fn")


class Batches(ABC):
    """A data set that yields its batches an epoch at a time. A size that is not known is None."""

    examples: int | None = None
    per_epoch: int | None = None
    batch_size: int | None = None

    @abstractmethod
    def epoch(self, seed: int, number: int, skip: int = 0) -> Iterator[Any]:
        """Yield the batches of epoch `number` on the device, leaving out the first `skip`."""


def load_batches(data: Any, role: str, batch_size: int, device: torch.device, device_share: float = 1) -> Batches:
    """Wrap the user's data as Batches.

    Training data is shuffled, and its last partial batch dropped. A DataLoader keeps its own settings.
    """
    if callable(data) and not hasattr(data, "__getitem__") and not isinstance(data, Iterable):
        with seeded("data"):  # a random split must come out the same on every worker
            data = data()
    training = role == "train"
    if (tensors := as_tensors(data, role)) is not None:
        return _InMemory(tensors, batch_size, training, device, _gpu_byte_budget(device, device_share))
    if not isinstance(data, DataLoader):
        data = _default_loader(data, role, batch_size)
    if data.batch_sampler is None or isinstance(data.dataset, IterableDataset):
        return _Streamed(data, device)
    if not len(data):
        raise InputError(f"The {role} DataLoader yields no batch. Give it more data, or drop_last=False.")
    return _Indexed(data, device)


def _gpu_byte_budget(device: torch.device, share: float) -> float:
    """Return the GPU memory that one data set may take. On a shared GPU, what is free now may be another trial's."""
    if device.type != "cuda":
        return 0
    free, total = torch.cuda.mem_get_info(device)
    return _SHARE_OF_FREE_GPU_MEMORY * min(free, share * total - torch.cuda.memory_allocated(device))


def _default_loader(data: Any, role: str, batch_size: int) -> DataLoader[Any]:
    if isinstance(data, IterableDataset):
        return DataLoader(data, batch_size)
    is_bare_array = isinstance(data, Tensor | np.ndarray) or hasattr(data, "to_numpy")
    is_indexable = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if isinstance(data, str) or is_bare_array or not is_indexable:
        raise InputError(
            f"The {role} data is a {type(data).__name__}. Pass a Dataset, a DataLoader, "
            "(inputs, targets) tensors, or a function that returns one of those."
        )
    if not len(data):
        raise InputError(f"The {role} data is empty. Check its source.")
    training = role == "train"
    return DataLoader(data, min(batch_size, len(data)), shuffle=training, drop_last=training)


class _InMemory(Batches):
    """Serves batches from tensors in memory, which it keeps on the GPU if they fit."""

    def __init__(self, tensors: Any, batch_size: int, shuffle: bool, device: torch.device, byte_budget: float) -> None:
        columns = tensors_in(tensors)
        if sum(column.nbytes for column in columns) < byte_budget:
            tensors = to_device(tensors, device)
        self._tensors, self._shuffle, self._device = tensors, shuffle, device
        self.examples = len(columns[0])
        self.batch_size = min(batch_size, self.examples)
        self.per_epoch = self.examples // self.batch_size if shuffle else -(-self.examples // self.batch_size)

    def epoch(self, seed: int, number: int, skip: int = 0) -> Iterator[Any]:
        assert self.examples and self.batch_size
        if self._shuffle:
            generator = torch.Generator().manual_seed(derive_seed(seed, "order", number))
            order = torch.randperm(self.examples, generator=generator)
        else:
            order = torch.arange(self.examples)
        order = order.to(tensors_in(self._tensors)[0].device)
        for rows in order.split(self.batch_size)[skip : self.per_epoch]:
            yield to_device(self._select(rows), self._device)

    def _select(self, rows: Tensor) -> Any:
        return map_tensors(lambda tensor: tensor.index_select(0, rows), self._tensors)


class _Indexed(Batches):
    """Serves a map-style DataLoader's batches with its sampler, collation and workers, seeding each batch apart."""

    def __init__(self, loader: DataLoader[Any], device: torch.device) -> None:
        self._loader, self._device = loader, device
        self.per_epoch, self.batch_size = len(loader), loader.batch_size

    @cached_property
    def examples(self) -> int | None:  # type: ignore[override]
        """The number of distinct examples that the sampler draws, which may be only a part of the data set."""
        rows = [row for batch in self._rows(seed=0, number=0) for row in batch]
        return len(set(map(int, rows))) if rows and isinstance(rows[0], Integral | Tensor) else len(rows)

    def epoch(self, seed: int, number: int, skip: int = 0) -> Iterator[Any]:
        loader = self._loader
        rows = self._rows(seed, number)
        batches = DataLoader(
            _SeededBatches(loader, rows, (seed, number)),
            batch_size=None,
            sampler=range(skip, len(rows)),
            collate_fn=_unchanged,
            num_workers=loader.num_workers,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
            prefetch_factor=loader.prefetch_factor,
            timeout=loader.timeout,
            pin_memory=self._device.type == "cuda",
            generator=torch.Generator(),  # or it would draw from the global one
        )
        return (to_device(batch, self._device) for batch in _for_new_processes(batches))

    def _rows(self, seed: int, number: int) -> list[Any]:
        loader = self._loader
        for sampler in (loader.batch_sampler, getattr(loader.batch_sampler, "sampler", None)):
            own = getattr(sampler, "generator", None)
            if isinstance(own, torch.Generator):
                own.manual_seed(derive_seed(seed, "order", number))
            if set_epoch := getattr(sampler, "set_epoch", None):
                set_epoch(number)
        with seeded(seed, "order", number):
            return list(loader.batch_sampler or ())


def _for_new_processes(loader: DataLoader[Any]) -> DataLoader[Any]:
    """Have the loader's parts pickled by value if its workers are not forked: they cannot import a task's classes."""
    context = loader.multiprocessing_context or multiprocessing
    method = context.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    if not loader.num_workers or method == "fork":
        return loader
    loader = copy.copy(loader)
    for name in _SENT_TO_WORKERS:
        if (part := getattr(loader, name)) is not None:
            vars(loader)[name] = _ByValue(part)
    return loader


class _ByValue:
    """Unpickles as the value that it holds, with that value's code."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self._value),)


def _unchanged(batch: Any) -> Any:
    return batch


class _SeededBatches(Dataset[Any]):
    def __init__(self, loader: DataLoader[Any], rows: list[Any], key: tuple[int, int]) -> None:
        self._dataset, self._collate, self._rows, self._key = loader.dataset, loader.collate_fn, rows, key

    def __getitem__(self, index: int) -> Any:
        rows = self._rows[index]
        with seeded(*self._key, index):
            fetch_all = getattr(self._dataset, "__getitems__", None)
            return self._collate(fetch_all(rows) if fetch_all else [self._dataset[row] for row in rows])


class _Streamed(Batches):
    """Serves the batches of an iterable DataLoader. It has no index, so reaching a position means reading up to it."""

    def __init__(self, loader: DataLoader[Any], device: torch.device) -> None:
        self._loader, self._device, self.batch_size = loader, device, loader.batch_size
        if hasattr(loader.dataset, "__len__"):
            self.per_epoch = len(loader)

    def epoch(self, seed: int, number: int, skip: int = 0) -> Iterator[Any]:
        if self._loader.generator is not None:
            self._loader.generator.manual_seed(derive_seed(seed, "order", number))
        with seeded(seed, "order", number):
            stream = iter(_for_new_processes(self._loader))
        for index in itertools.count():
            with seeded(seed, number, index):
                batch = next(stream, None)
            if batch is None:
                return
            if index >= skip:
                yield to_device(batch, self._device)


class Cursor:
    """Reads batches from a given position, epoch after epoch, without end."""

    def __init__(self, batches: Batches, seed: int, epoch: int = 0, index: int = 0) -> None:
        self._batches, self._seed = batches, seed
        self.epoch, self.index = epoch, index
        self._remaining: Iterator[Any] | None = None

    def take(self) -> Any:
        """Return the next batch, starting a new epoch when one runs out."""
        while True:
            if self._remaining is None:
                self._remaining = self._batches.epoch(self._seed, self.epoch, self.index)
            if (batch := next(self._remaining, None)) is not None:
                self.index += 1
                return batch
            if self.index == 0:
                raise InputError(f"The train data gave no batch in epoch {self.epoch + 1}. It must be repeatable.")
            self.epoch, self.index, self._remaining = self.epoch + 1, 0, None
