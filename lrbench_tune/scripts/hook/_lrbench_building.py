"""Loads the optimizer builder that Tasks use by its path, since the script's environment may not have lrbench_tune."""

from __future__ import annotations

import functools
import importlib.util
import sys
from pathlib import Path
from typing import Any

_PACKAGE = "_lrbench_optim"
_SOURCE = Path(__file__).parents[2] / "training" / "optim" / "__init__.py"


@functools.lru_cache(None)
def optim_module(name: str) -> Any:
    """Return a module of training/optim/. It imports torch, so ask for it only once the script has."""
    if _PACKAGE not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(_PACKAGE, _SOURCE)
        sys.modules[_PACKAGE] = importlib.util.module_from_spec(spec)
    return importlib.import_module(f"{_PACKAGE}.{name}")


def name_of(optimizer: Any) -> str:
    """Return the name that recipes give to this kind of optimizer."""
    return str(optim_module("builder").name_of(optimizer))
