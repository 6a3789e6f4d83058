"""Find, verify, compose and rank learning-rate policies for a PyTorch model, on Ray Tune."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lrbench_tune.errors import InputError, PolicyError, StorageError
from lrbench_tune.policies import Plateau, Policy, parse_policy

if TYPE_CHECKING:
    from lrbench_tune.results.ranking import Entry
    from lrbench_tune.results.record import Record
    from lrbench_tune.results.result import Result, load_result
    from lrbench_tune.training.scheduler import PolicyLR
    from lrbench_tune.training.task import Task
    from lrbench_tune.tuning.cluster import local_ray
    from lrbench_tune.tuning.scheduler import LRBenchScheduler
    from lrbench_tune.tuning.trainable import trainable
    from lrbench_tune.workflows.catalog import load_task
    from lrbench_tune.workflows.rank import rank
    from lrbench_tune.workflows.run import run
    from lrbench_tune.workflows.search import search

__version__ = "0.1.0"

# Imported on first use, so that working with policies needs neither torch nor Ray.
_HOMES = {
    "Entry": "results.ranking",
    "Record": "results.record",
    "Result": "results.result",
    "load_result": "results.result",
    "PolicyLR": "training.scheduler",
    "Task": "training.task",
    "local_ray": "tuning.cluster",
    "LRBenchScheduler": "tuning.scheduler",
    "trainable": "tuning.trainable",
    "load_task": "workflows.catalog",
    "rank": "workflows.rank",
    "run": "workflows.run",
    "search": "workflows.search",
}

__all__ = [
    "Entry",
    "InputError",
    "LRBenchScheduler",
    "Plateau",
    "Policy",
    "PolicyError",
    "PolicyLR",
    "Record",
    "Result",
    "StorageError",
    "Task",
    "load_result",
    "load_task",
    "local_ray",
    "parse_policy",
    "rank",
    "run",
    "search",
    "trainable",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lrbench_tune' has no attribute {name!r}")
    return getattr(import_module(f"lrbench_tune.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
