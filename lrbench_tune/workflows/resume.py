"""Finishing a run that was interrupted."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from lrbench_tune.errors import InputError
from lrbench_tune.planning.search.numbers import PLAN_VERSION
from lrbench_tune.results import folder as files
from lrbench_tune.results.database.connection import with_password_from_environment
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.loading import load_result
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.tuning.cluster import connected
from lrbench_tune.tuning.nodes import check_shared
from lrbench_tune.workflows.execution import check_options, finish, save_request, tidy
from lrbench_tune.workflows.storing import DatabaseChoice, store
from lrbench_tune.workflows.workflow import Placement, workflow_named


def resume(out: str | Path, **options: Unpack[Placement]) -> Result:
    """Finish the workflow in a run folder. Finished trials are not repeated, nor stored twice.

    The folder holds the pickled task, so resume only folders that you trust. Failed trials are tried again. On
    a run that finished without any, this just makes sure that the database has its results.
    """
    check_options(options, Placement)
    folder = RunFolder(out)
    request = folder.read_json(files.REQUEST)
    task = TaskProfile.from_dict(request["arguments"]["task"])
    placement, database = as_before(request, options)
    result = load_result(out) if folder.exists(files.RESULT) else None
    if result and (result.fresh_seeds or not result.failures):  # another winner would void a confirmation
        tidy(result, folder)
    else:
        if not folder.exists(files.TASK):
            raise InputError(f"{out} has lost its {files.TASK}, so it cannot be resumed. Start a new run.")
        arguments = request["arguments"] | {"task": task}
        workflow = workflow_named(request["workflow"])(**arguments)
        if arguments.get("plan_version") != PLAN_VERSION and task.is_known:
            finished = [each for each in folder.records().values() if each.status != "failed"]
            workflow = replace(workflow.carried_over(finished), plan_version=PLAN_VERSION)
            save_request(workflow, folder)
        with connected(options.get("address"), options.get("verbose", False)):
            check_shared(folder)
            result = finish(workflow, folder, placement, database)
    store(result, request["id"], database)
    return result


def as_before(request: dict[str, Any], options: Placement) -> tuple[Placement, DatabaseChoice]:
    """The run's own placement and database, unless the options name others."""
    placement: Any = request["placement"] | {name: value for name, value in options.items() if value is not None}
    if options.get("db") is not None:
        return placement, options["db"]
    return placement, with_password_from_environment(request["db"]) if request.get("db") else False
