"""Converts in-memory data (tensors, arrays and DataFrames, with a row per example) to tensors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset, TensorDataset

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.batches import map_tensors


def as_tensors(data: Any, role: str) -> Any:
    """Return the data as a tuple or dict of equally long tensors, or None if it is not held in memory that way."""
    if type(data) is Subset and (whole := as_tensors(data.dataset, role)) is not None:
        return map_tensors(lambda tensor: tensor[torch.as_tensor(data.indices, dtype=torch.long)], whole)
    if type(data) is TensorDataset:
        data = data.tensors
    if not isinstance(data, Mapping | tuple | list) or not data:
        return None
    columns = list(data.values() if isinstance(data, Mapping) else data)
    columns = [_from_pandas(column, role) if hasattr(column, "to_numpy") else column for column in columns]
    if isinstance(columns[0], Tensor | np.ndarray):
        columns = [np.array(column) if isinstance(column, list) else column for column in columns]
    if not all(isinstance(column, Tensor | np.ndarray) for column in columns):
        return None
    sizes = {len(column) for column in columns}
    if len(sizes) > 1 or sizes == {0}:
        lengths = ", ".join(str(len(column)) for column in columns[:5])
        raise InputError(f"The {role} tensors have {lengths} rows. Each needs one row for every example.")
    tensors = tuple(map(_as_tensor, columns))
    return dict(zip(data, tensors, strict=True)) if isinstance(data, Mapping) else tensors


def _from_pandas(table: Any, role: str) -> np.ndarray:
    """Convert a DataFrame or Series to an array. Mixed types, which NumPy would hold as objects, become floats."""
    types = dict(table.dtypes.items()) if table.ndim == 2 else {table.name: table.dtype}
    for name, dtype in types.items():
        if dtype.kind not in "biuf":
            raise InputError(f"The {role} data's column {name!r} is of type {dtype}. Encode it as numbers.")
    if np.any(table.isna().to_numpy()):
        raise InputError(f"The {role} data has missing values (NaN). Fill them, or drop those rows.")
    kinds = {dtype.kind.replace("u", "i") for dtype in types.values()}
    values: np.ndarray = table.to_numpy({"b": bool, "i": np.int64}.get("".join(kinds), np.float64))
    return values


def _as_tensor(column: Tensor | np.ndarray) -> Tensor:
    if isinstance(column, Tensor):
        return column.detach()
    # NumPy's usual types are not the ones that models and losses expect.
    usual = {"float64": torch.get_default_dtype(), "int32": torch.long, "uint16": torch.long}
    return torch.tensor(np.ascontiguousarray(column), dtype=usual.get(column.dtype.name))
