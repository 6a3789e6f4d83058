"""Maps, moves, slices and joins batches: tensors in tuples, lists, dicts or dataclasses, or objects with a `to`."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

_PLAIN = (str, bytes, int, float, PurePath)


def map_parts(change: Callable[[Any], Any], batch: Any) -> Any:
    """Apply `change` to each leaf of a batch: a tensor, an array, a list of plain values or an object with `to`."""
    if _is_part(batch):
        return change(batch)
    if isinstance(batch, Mapping):
        parts = {name: map_parts(change, part) for name, part in batch.items()}
        kind: Any = type(batch) if hasattr(batch, "to") else dict  # a tokenizer's output has attributes too
        return kind(parts)
    if isinstance(batch, list | tuple):
        items = [map_parts(change, part) for part in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    if dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        batch = copy.copy(batch)
        for field in dataclasses.fields(batch):
            object.__setattr__(batch, field.name, map_parts(change, getattr(batch, field.name)))
    return batch


def map_tensors(change: Callable[[Tensor], Any], batch: Any) -> Any:
    """Return the batch with `change` applied to each of its tensors."""
    return map_parts(lambda part: change(part) if isinstance(part, Tensor) else part, batch)


def parts_of(batch: Any) -> Iterator[Any]:
    """Yield the leaves of a batch in order, other than None."""
    if _is_part(batch):
        yield batch
    elif isinstance(batch, Mapping | list | tuple):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from parts_of(part)
    elif dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        yield from parts_of([getattr(batch, field.name) for field in dataclasses.fields(batch)])
    elif batch is not None:
        yield batch


def tensors_in(batch: Any) -> list[Tensor]:
    return [part for part in parts_of(batch) if isinstance(part, Tensor)]


def to_device(batch: Any, device: torch.device) -> Any:
    """Move a batch from the CPU to the device. For Apple's GPUs, float64 becomes float32."""
    if device.type == "cpu":
        return batch

    def moved(part: Any) -> Any:
        if not isinstance(part, Tensor):
            return part.to(device) if hasattr(part, "to") else part
        is_too_wide = device.type == "mps" and part.dtype == torch.float64
        return (part.float() if is_too_wide else part).to(device, non_blocking=device.type == "cuda")

    return map_parts(moved, batch)


def example_count(batch: Any) -> int:
    """Return a batch's size: its number of sequences or graphs, or else the length of its first tensor."""
    for part in parts_of(batch):
        if isinstance(part, PackedSequence):
            return int(part.batch_sizes[0])
        if hasattr(part, "num_graphs"):
            return int(part.num_graphs)
    return next((len(tensor) for tensor in tensors_in(batch) if tensor.ndim), 1)


def is_table(batch: Any) -> bool:
    """Return whether every leaf has one row per example, so that the batch can be sliced and concatenated."""
    columns = _columns(batch)
    return bool(columns) and len(set(map(len, columns))) == 1


def rows_of(batch: Any, rows: slice) -> Any:
    """Return the examples of a batch that the slice selects."""
    return map_parts(lambda column: column[rows], batch)


def concat_batches(batches: Sequence[Any]) -> Any:
    """Concatenate the batches into one, or return None if their shapes do not allow that."""
    tables = list(map(_columns, batches))
    shapes = {tuple(getattr(column, "shape", ())[1:] for column in table) for table in tables}
    names = {tuple(part for part in parts_of(batch) if isinstance(part, str)) for batch in batches}
    if len(shapes) != 1 or len(names) != 1 or not all(tables):
        return None
    columns = iter(zip(*tables, strict=True))

    def whole(first: Any) -> Any:
        if isinstance(first, list | tuple):
            return [value for piece in next(columns) for value in piece]
        return torch.cat(next(columns)) if isinstance(first, Tensor) else np.concatenate(next(columns))

    return map_parts(whole, batches[0])


def _columns(batch: Any) -> list[Any]:
    """Return the leaves, or [] if any has no rows. Lone strings describe the whole batch, and are left out."""
    parts = [part for part in parts_of(batch) if not isinstance(part, str)]
    have_rows = (type(p) in (list, tuple) or (isinstance(p, Tensor | np.ndarray) and p.ndim) for p in parts)
    return parts if all(have_rows) else []


def _is_part(batch: Any) -> bool:
    if type(batch) in (list, tuple):  # of ids, say
        return bool(batch) and isinstance(batch[0], _PLAIN) and all(isinstance(each, _PLAIN) for each in batch)
    return (hasattr(batch, "to") and not isinstance(batch, Mapping)) or isinstance(batch, np.ndarray)
