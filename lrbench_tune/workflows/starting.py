"""Starting a workflow: trying its task, and making its run folder."""

import hashlib
import itertools
import logging
import re
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any

from lrbench_tune.display.values import nearby
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.workload import Workload, as_workload
from lrbench_tune.results import folder as files
from lrbench_tune.results.final_runs import final_runs_in
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.tuning.allocation import is_requeued, slurm_job
from lrbench_tune.tuning.cluster import connected, has_cluster
from lrbench_tune.tuning.nodes import check_shared, examine_on_a_gpu, live_nodes
from lrbench_tune.tuning.shipping import pack
from lrbench_tune.version import __version__
from lrbench_tune.workflows.arguments import Options
from lrbench_tune.workflows.execution import check_options, finish, resources_for
from lrbench_tune.workflows.resume import resume
from lrbench_tune.workflows.storing import open_database, store

_REMEMBERED = ("cpus_per_trial", "gpus_per_trial", "checkpoint_seconds")  # for resume

logger = logging.getLogger("lrbench_tune")


def start(task: Workload, request: Callable[[TaskProfile], Workflow], options: Options) -> Result:
    """Profile the task, build the workflow with `request`, and run it to a stored result.

    The task is tried where its trials will run. If that is plainly this CPU, a fault shows before Ray starts.
    """
    check_options(options, Options)
    began = time.monotonic()
    task, gpus = as_workload(task), options.get("gpus_per_trial")
    with ExitStack() as stack:
        may_use_a_gpu = task.trains_with_our_torch and gpus != 0
        if may_use_a_gpu and (gpus or has_cluster(options.get("address")) or _has_gpu()):
            if gpus and gpus > 1:
                task.examine().require(Ability.SPAN_DEVICES, f"Giving a trial {gpus:g} GPUs")
            stack.enter_context(connected(options.get("address"), options.get("verbose", False)))
            resources = resources_for(options, uses_our_torch=True)
            if resources.gpus:
                return _begin(task, request(examine_on_a_gpu(task, resources.cpus, resources.gpus)), options, began)
            if any(node["Resources"].get("GPU") for node in live_nodes()):
                options = options | {"gpus_per_trial": 0}  # torch cannot use them
        return _begin(task, request(task.examine(0)), options, began)


def _has_gpu() -> bool:
    """Return whether Ray or torch would count a GPU on this machine. Apple's chips all have one."""
    from lrbench_tune.training.process import accelerator

    return (
        accelerator() is not None
        or bool(shutil.which("nvidia-smi") or shutil.which("rocm-smi"))
        or sys.platform == "darwin"
    )


def _begin(task: Workload, workflow: Workflow, options: Options, began: float) -> Result:
    folder = RunFolder(options.get("out") or _new_folder(workflow))
    asked = _digest(workflow)
    if folder.exists(files.REQUEST) and (is_requeued() or _was_asked_alike(folder, workflow)):
        reason = "The job was requeued" if is_requeued() else "This was asked for before"
        logger.warning("%s, so the run in %s goes on.", reason, nearby(folder.location))
        placement: Any = {name: value for name, value in options.items() if name != "out"}
        return resume(folder.location, **placement)
    if is_requeued() or (workflow.goes_on_by_itself and folder.names("") == [files.TASK]):
        folder.remove(files.TASK)  # it was stopped between that and its request
    folder.check_unused()
    database = open_database(options.get("db"))
    if workflow.task.is_known:
        workflow = workflow.suited(database)
    parcel, run_id = pack(task), uuid.uuid4().hex
    request = {
        "id": run_id,
        "asked": asked,
        "version": __version__,
        "workflow": workflow.name,
        "arguments": workflow.to_dict(),
        "placement": {name: value for name, value in options.items() if name in _REMEMBERED},
        "db": database and database.location,
    }
    with connected(options.get("address"), options.get("verbose", False)):
        resources_for(options)  # a request that can never be met leaves no folder behind
        check_shared(folder)
        parcel.save(folder)
        del parcel  # it holds a copy of the data
        folder.write_json(files.REQUEST, request)
        result = finish(workflow, folder, options, database or False, began)
    store(result, run_id, database or False)
    return result


def _new_folder(workflow: Workflow) -> Path:
    name = re.sub(r"[^\w-]+", "-", workflow.task.name).strip("-")[:60]
    if workflow.goes_on_by_itself:
        folders = _numbered(f"{name}-{workflow.name}-{_digest(workflow)[:6]}")
        return next(each for each in folders if not _has_trained(RunFolder(each)))
    if job := slurm_job():  # the same after a requeue
        folders = _numbered(f"{name}-{workflow.name}-job{job}-{_digest(workflow)[:4]}")
        return next(each for each in folders if is_requeued() or not each.exists())
    return Path("runs", f"{name}-{workflow.name}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}")


def _numbered(name: str) -> Iterator[Path]:
    return (Path("runs", f"{name}-{number}" if number else name) for number in itertools.count())


def _digest(workflow: Workflow) -> str:
    return hashlib.sha256(repr(workflow).encode()).hexdigest()[:16]


def _was_asked_alike(folder: RunFolder, workflow: Workflow) -> bool:
    return workflow.goes_on_by_itself and folder.read_json(files.REQUEST).get("asked") == _digest(workflow)


def _has_trained(folder: RunFolder) -> bool:
    """Return whether the folder's run has come to an end, good or bad, from which the same request cannot go on."""
    endings = [run.status for run in final_runs_in(folder) if run.by == "train"]
    is_another = folder.exists(files.REQUEST) and "asked" not in folder.read_json(files.REQUEST)
    return is_another or "completed" in endings or endings.count("diverged") > 1
