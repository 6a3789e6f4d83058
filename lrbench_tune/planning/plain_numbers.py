"""NumPy's numbers, as from `np.arange`, which neither JSON nor all of torch accepts."""

from dataclasses import fields
from typing import Any

import numpy as np


def use_plain_numbers(frozen: Any) -> None:
    """Replace those among a frozen dataclass's fields by Python's own."""
    for field in fields(frozen):
        value = getattr(frozen, field.name)
        if isinstance(value, np.generic):
            object.__setattr__(frozen, field.name, value.item())
