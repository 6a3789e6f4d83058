"""Modules that have moved since a release. Pickles name them: in run folders, and in users' own checkpoints."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "lrbench_tune.training.from_scheduler": "lrbench_tune.training.optim.from_scheduler",
    "lrbench_tune.training.function": "lrbench_tune.training.own_loop",
    "lrbench_tune.training.muon": "lrbench_tune.training.optim.muon",
    "lrbench_tune.training.optimizers": "lrbench_tune.training.optim.for_models",
    "lrbench_tune.training.scheduler": "lrbench_tune.training.optim.policy_lr",
}


class MovedModules(MetaPathFinder, Loader):
    """Last on `sys.meta_path`, so that it is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
