"""Starting a workflow, and seeing it through to a stored result."""

import pickle
import re
import uuid
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

from lrbench_tune import __version__
from lrbench_tune.errors import InputError, check_number, describe, unknown
from lrbench_tune.policies import parse_policy
from lrbench_tune.report.progress import ProgressBar
from lrbench_tune.results import folder as files
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.training.loaded import LoadedTask
from lrbench_tune.training.task import Task
from lrbench_tune.tuning.cluster import connected, resolve_address
from lrbench_tune.tuning.experiment import run_experiment
from lrbench_tune.tuning.plan import Agenda
from lrbench_tune.tuning.resources import check_request, fit_to_cluster
from lrbench_tune.tuning.searcher import PlanSearcher
from lrbench_tune.tuning.shipping import Parcel, pack
from lrbench_tune.workflows.journal import Journal
from lrbench_tune.workflows.workflow import Options, Placement, Workflow

_CHECKPOINT_SECONDS = 60


def examine(task: Task) -> TaskProfile:
    """Try the task here, so that a broken one gets one message before Ray starts."""
    if not isinstance(task, Task):
        raise InputError(f"Expected a Task; got {task!r:.80}. Build one with lt.Task, or use lt.load_task.")
    try:
        return LoadedTask(task).profile
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The task {task.name} fails on its first batch. Fix it: {describe(error)}") from error


def start(task: Task, workflow: Workflow, options: Options) -> Result:
    for name in options:
        if name not in Options.__annotations__:
            raise InputError(unknown("option", name, Options.__annotations__))
    check_placement(options)
    folder = RunFolder(options.get("out") or _new_folder(workflow))
    folder.check_unused()
    parcel = pack(task)
    with connected(options.get("address"), options.get("verbose", False)):
        fit_to_cluster(options.get("cpus_per_trial"), options.get("gpus_per_trial"))
        folder.write(files.TASK, pickle.dumps(tuple(parcel)))
        request = {"id": uuid.uuid4().hex, "version": __version__, "workflow": workflow.name}
        folder.write_json(files.REQUEST, request | {"arguments": asdict(workflow)})
        return finish(workflow, folder, parcel, options)


def check_placement(options: Placement) -> None:
    check_request(options.get("cpus_per_trial"), options.get("gpus_per_trial"))
    if options.get("checkpoint_seconds") is not None:
        check_number("checkpoint_seconds", options["checkpoint_seconds"], above=0)
    resolve_address(options.get("address"))


def finish(workflow: Workflow, folder: RunFolder, parcel: Parcel, options: Placement) -> Result:
    """Train the trials that the folder has no record of, then store the result."""
    stored, verbose = folder.records(), options.get("verbose", False)
    with ProgressBar(workflow.most_steps, options.get("progress", True)) as bar:
        journal = Journal(folder, stored, workflow.by, bar)
        agenda = Agenda(workflow.plan(), stored, journal.on_batch)
        if not agenda.finished:
            with connected(options.get("address"), verbose):
                resources = fit_to_cluster(options.get("cpus_per_trial"), options.get("gpus_per_trial"))
                searcher = PlanSearcher(agenda, workflow.task.optimizer, journal)
                seconds = options.get("checkpoint_seconds") or _CHECKPOINT_SECONDS
                run_experiment(searcher, parcel, folder, resources, seconds, verbose)
    result = Result(
        workflow=workflow.name,
        task=workflow.task,
        by=workflow.by,
        out=folder.location,
        records=tuple(agenda.records.values()),
        findings=agenda.outcome,
        target=workflow.target,
        baseline_policy=parse_policy(workflow.baseline) if workflow.baseline else None,
    )
    for record in result.best.records if result.best else ():
        if folder.exists(files.weights_file(record.key)) and not folder.exists(files.BEST_WEIGHTS):
            folder.move(files.weights_file(record.key), files.BEST_WEIGHTS)
    result.save()
    for name in (files.WEIGHTS, files.SNAPSHOTS, files.CHECKPOINTS, files.TASK):
        folder.remove(name)
    return result


def _new_folder(workflow: Workflow) -> Path:
    name = re.sub(r"[^\w-]+", "-", workflow.task.name).strip("-")[:60]
    return Path("runs", f"{name}-{workflow.name}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}")
