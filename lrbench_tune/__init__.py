"""Find, verify, compose and rank learning-rate policies for a PyTorch model, on Ray Tune."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lrbench_tune.errors import InputError, PolicyError, StorageError
from lrbench_tune.importing import collector_paused
from lrbench_tune.metrics import Metric
from lrbench_tune.moved import MovedModules
from lrbench_tune.policies import Plateau, Policy, Recipe, parse_policy, parse_recipe
from lrbench_tune.version import __version__ as __version__

if TYPE_CHECKING:
    from lrbench_tune.policies.files import read_policies
    from lrbench_tune.reported import report
    from lrbench_tune.results.database import Database
    from lrbench_tune.results.facts import ScriptFacts
    from lrbench_tune.results.final_runs import FinalRun
    from lrbench_tune.results.gain import Gain
    from lrbench_tune.results.loading import load_result
    from lrbench_tune.results.ranking import Entry
    from lrbench_tune.results.record import Record
    from lrbench_tune.results.result import Result
    from lrbench_tune.scripts.script import Script
    from lrbench_tune.training.optim.from_scheduler import from_scheduler
    from lrbench_tune.training.optim.policy_lr import PlateauLR, PolicyLR
    from lrbench_tune.training.own_loop import TrainingFunction
    from lrbench_tune.training.task import Task
    from lrbench_tune.tuning.callback import DatabaseCallback
    from lrbench_tune.tuning.cluster import local_ray
    from lrbench_tune.tuning.scheduler import LRBenchScheduler
    from lrbench_tune.tuning.trainable import trainable
    from lrbench_tune.workflows.apply import apply
    from lrbench_tune.workflows.catalog import load_task
    from lrbench_tune.workflows.compare import compare
    from lrbench_tune.workflows.compose import compose
    from lrbench_tune.workflows.confirm import confirm
    from lrbench_tune.workflows.doctor import doctor
    from lrbench_tune.workflows.export import export
    from lrbench_tune.workflows.inspect import inspect
    from lrbench_tune.workflows.range_test import range_test
    from lrbench_tune.workflows.rank import rank
    from lrbench_tune.workflows.recommend import recommend
    from lrbench_tune.workflows.resume import resume
    from lrbench_tune.workflows.run import run
    from lrbench_tune.workflows.search import search
    from lrbench_tune.workflows.train import train
    from lrbench_tune.workflows.verify import verify

# Imported on first use, so that working with policies needs neither torch nor Ray.
_HOMES = {
    "read_policies": "policies.files",
    "Database": "results.database",
    "Entry": "results.ranking",
    "ScriptFacts": "results.facts",
    "Gain": "results.gain",
    "Record": "results.record",
    "Result": "results.result",
    "load_result": "results.loading",
    "report": "reported",
    "Script": "scripts.script",
    "apply": "workflows.apply",
    "from_scheduler": "training.optim.from_scheduler",
    "TrainingFunction": "training.own_loop",
    "PlateauLR": "training.optim.policy_lr",
    "PolicyLR": "training.optim.policy_lr",
    "Task": "training.task",
    "DatabaseCallback": "tuning.callback",
    "local_ray": "tuning.cluster",
    "LRBenchScheduler": "tuning.scheduler",
    "trainable": "tuning.trainable",
    "load_task": "workflows.catalog",
    "compare": "workflows.compare",
    "compose": "workflows.compose",
    "confirm": "workflows.confirm",
    "doctor": "workflows.doctor",
    "inspect": "workflows.inspect",
    "range_test": "workflows.range_test",
    "rank": "workflows.rank",
    "recommend": "workflows.recommend",
    "resume": "workflows.resume",
    "run": "workflows.run",
    "search": "workflows.search",
    "train": "workflows.train",
    "export": "workflows.export",
    "FinalRun": "results.final_runs",
    "verify": "workflows.verify",
}

__all__ = [
    "Database",
    "DatabaseCallback",
    "Entry",
    "FinalRun",
    "Gain",
    "InputError",
    "LRBenchScheduler",
    "Metric",
    "Plateau",
    "PlateauLR",
    "Policy",
    "PolicyError",
    "PolicyLR",
    "Recipe",
    "Record",
    "Result",
    "Script",
    "ScriptFacts",
    "StorageError",
    "Task",
    "TrainingFunction",
    "apply",
    "compare",
    "compose",
    "confirm",
    "doctor",
    "export",
    "from_scheduler",
    "inspect",
    "load_result",
    "load_task",
    "local_ray",
    "parse_policy",
    "parse_recipe",
    "range_test",
    "rank",
    "read_policies",
    "recommend",
    "report",
    "resume",
    "run",
    "search",
    "train",
    "trainable",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lrbench_tune' has no attribute {name!r}")
    with collector_paused():
        return getattr(import_module(f"lrbench_tune.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


def _apply_recipe(*arguments: Any) -> Any:
    from lrbench_tune.training.optim.policy_lr import apply_recipe

    return apply_recipe(*arguments)


Recipe.applier = _apply_recipe  # from here, so that policies/ need not know of training/
sys.meta_path.append(MovedModules())
