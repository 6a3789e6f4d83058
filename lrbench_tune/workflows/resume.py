"""Finishing a run that was interrupted, or taking a finished search further."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, Unpack

from lrbench_tune.durations import seconds_in
from lrbench_tune.errors import InputError, check_number
from lrbench_tune.planning.plans import WORKFLOWS
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.search.request import PLAN_VERSION
from lrbench_tune.results import folder as files
from lrbench_tune.results.database.connection import with_password_from_environment
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.loading import load_result
from lrbench_tune.results.result import Result
from lrbench_tune.tuning.cluster import connected
from lrbench_tune.tuning.nodes import check_shared
from lrbench_tune.workflows.arguments import Placement
from lrbench_tune.workflows.execution import check_options, finish, save_request, tidy
from lrbench_tune.workflows.final_run import train_in_full
from lrbench_tune.workflows.storing import DatabaseChoice, store


def resume(
    out: str | Path,
    *,
    budget: float | None = None,
    time: float | str | timedelta | None = None,
    **options: Unpack[Placement],
) -> Result:
    """Finish the workflow in a run folder, or take a search further. No trial is trained or stored twice.

    The folder holds the pickled task, so resume only folders that you trust. Failed trials are tried again,
    unless `confirm` or `train` has acted on the winner. On a run that finished without any, this just makes sure that
    the database has its results.

    Args:
        budget: For a search or a prediction: its new budget in full runs, which includes what it has cost so far.
        time: The same as further wall time, in seconds or as in "8h".
    """
    check_options(options, Placement)
    if budget is not None:
        check_number("budget", budget, above=0)
    seconds = None if time is None else seconds_in(time, "A search's time")
    folder = RunFolder(out)
    request = folder.read_json(files.REQUEST)
    placement, database = stored_placement(request, options)
    result = load_result(out) if folder.exists(files.RESULT) else None
    if result is None or budget or seconds or result.can_retry_failures:
        workflow = _workflow_in(folder, request, budget, seconds)
        with connected(options.get("address"), options.get("verbose", False)):
            check_shared(folder)
            save_request(workflow, folder)
            result = finish(workflow, folder, placement, database)
    elif not result.is_training:  # whose full run may have left a checkpoint
        tidy(result, folder)
    if result.is_training and not result.fresh_seeds:
        result = train_in_full(result, request["arguments"]["seed"], placement)
    store(result, request["id"], database)
    return result


def _workflow_in(folder: RunFolder, request: dict[str, Any], budget: float | None, seconds: float | None) -> Workflow:
    """Rebuild the stored workflow, with the new budget or time if one is given."""
    goes_further = bool(budget or seconds)
    if goes_further and request["workflow"] not in ("search", "train"):
        raise InputError(f"Only a search can be taken further, and not {request['workflow']!r}. Start a new one.")
    if not folder.exists(files.TASK):
        raise InputError(f"{folder.location} has lost its {files.TASK}, so it cannot be resumed. Start a new run.")
    records = folder.records()
    workflow: Any = WORKFLOWS[request["workflow"]].from_dict(request["arguments"], records)
    task, finished = workflow.task, [each for each in records.values() if each.status != "failed"]
    if goes_further and not task.is_known:
        raise InputError(f"The run in {folder.location} has hardly begun. Resume it first without --budget or --time.")
    if goes_further:
        workflow = workflow.further(finished, budget, seconds)
    elif request["arguments"].get("plan_version") != PLAN_VERSION and task.is_known:
        workflow = workflow.carried_over(finished)
    return replace(workflow, plan_version=PLAN_VERSION)


def stored_placement(request: dict[str, Any], options: Placement) -> tuple[Placement, DatabaseChoice]:
    """Return the placement and the database that the run began with, unless the options name others."""
    placement: Any = request["placement"] | {name: value for name, value in options.items() if value is not None}
    if options.get("db") is not None:
        return placement, options["db"]
    return placement, with_password_from_environment(request["db"]) if request.get("db") else False
