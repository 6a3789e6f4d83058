"""Modules that have moved since a release. Pickles name them: in run folders, and in users' own checkpoints."""

from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {  # to the modules that hold their contents now
    "lrbench_tune.scripts.snapshot": [".launch.snapshot"],
    "lrbench_tune.training.from_scheduler": [".optim.from_scheduler"],
    "lrbench_tune.training.function": [".own_loop"],
    "lrbench_tune.training.muon": [".optim.muon"],
    "lrbench_tune.training.optimizers": [".optim.for_models", ".optim.caffe"],
    "lrbench_tune.training.scheduler": [".optim.policy_lr"],
}


class MovedModules(MetaPathFinder, Loader):
    """Last on `sys.meta_path`, so that it is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for successor in MOVED[module.__name__]:
            contents = vars(import_module(successor, module.__package__))
            vars(module).update({name: value for name, value in contents.items() if not name.startswith("__")})
