"""Running a workflow's plan on Ray, and saving its result in the run folder."""

import logging
import math
import os
import shlex
import socket
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from lrbench_tune.display.progress import ProgressBar
from lrbench_tune.display.remarks import remark_text
from lrbench_tune.display.run_report import report_html
from lrbench_tune.errors import InputError, StorageError, check_number, describe, unknown
from lrbench_tune.planning.plan import Agenda, Plan
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.prefixes import sharing_prefixes
from lrbench_tune.planning.search.race import FURTHER_SEEDS
from lrbench_tune.policies import parse_recipe
from lrbench_tune.results import folder as files
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.loading import load_result
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.remarks import Caveat
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_hindsight, in_terms_of
from lrbench_tune.tuning.experiment import run_experiment
from lrbench_tune.tuning.journal import Journal
from lrbench_tune.tuning.recording import Driver
from lrbench_tune.tuning.resources import Resources, check_request, fit_to_cluster
from lrbench_tune.tuning.searcher import PlanSearcher
from lrbench_tune.workflows.arguments import Placement
from lrbench_tune.workflows.storing import DatabaseChoice, open_database

T = TypeVar("T")
_CHECKPOINT_SECONDS = 60
_SECONDS_TO_END = 20  # for stopping the trials and Ray, and writing the report
_MOST_NOTES = 15

logger = logging.getLogger("lrbench_tune")


def check_options(options: Placement, allowed: type) -> None:
    """Raise InputError for an option that the TypedDict `allowed` lacks, or for an invalid value."""
    for name in options:
        if name not in allowed.__annotations__:
            raise InputError(unknown("option", name, allowed.__annotations__))
    check_request(options.get("cpus_per_trial"), options.get("gpus_per_trial"))
    if options.get("checkpoint_seconds") is not None:
        check_number("checkpoint_seconds", options["checkpoint_seconds"], above=0)


def finish(
    workflow: Workflow, folder: RunFolder, options: Placement, db: DatabaseChoice, began: float | None = None
) -> Result:
    """On a running Ray, train the trials that the folder has no record of, then save the result there."""
    try:
        with folder.exclusively():
            _reopen(folder)
            result = _Execution(workflow, folder, db, began).train(options)
            for record in result.best.records if result.best else ():
                for product, place in files.products(record.key).items():
                    if folder.exists(product) and not folder.exists(place):
                        folder.move(product, place)
            save(result, folder)
            if not result.failures:  # or resume will try them again
                tidy(result, folder)
    except (KeyboardInterrupt, OSError) as stop:
        error = StorageError(f"Cannot write the run's files: {stop}") if _is_unexplained(stop) else stop
        error.add_note(f"Finished trials are kept. Go on with: lrbench-tune resume {shlex.quote(folder.location)}")
        raise error from stop.__cause__
    return result


def save_request(workflow: Workflow, folder: RunFolder) -> None:
    """Update the run folder's stored request, from which `resume` rebuilds the workflow."""
    request = folder.read_json(files.REQUEST)
    if request.get("workflow", workflow.name) != workflow.name:  # `train` has been taken further, as a search
        request.pop("asked", None)
    folder.write_json(files.REQUEST, request | {"workflow": workflow.name, "arguments": workflow.to_dict()})


def tidy(result: Result, folder: RunFolder) -> None:
    """Remove what only an unfinished run needs. The task stays if `confirm` could use it."""
    for name in (files.WEIGHTS, files.SNAPSHOTS, files.CHECKPOINTS):
        folder.remove(name)
    if not result.recommended or result.is_range_test:
        folder.remove(files.TASK)


def save(result: Result, folder: RunFolder) -> None:
    """Write the report and the result. A report that fails only gives a warning."""
    try:
        page = report_html(result)
    except Exception as error:  # days of training must not be lost to a plot
        logger.warning("The results are saved, but without a report: %s", describe(error))
    else:
        folder.write(files.REPORT, page.encode(errors="replace"))
    result.save()


def _reopen(folder: RunFolder) -> None:
    """Undo the last steps of a run that ended with failed trials, since another policy may win now."""
    if folder.exists(files.RESULT):
        best = load_result(folder.location).best
        for product, place in files.products(best.records[0].key).items() if best else ():
            if folder.exists(place):
                folder.move(place, product)
        folder.remove(files.RESULT)


def follow(
    plan: Callable[[ProgressBar], Plan[T]],
    task: Callable[[str | None], TaskProfile],
    by: Callable[[], str],
    folder: RunFolder,
    stored: dict[str, Record],
    options: Placement,
    deadline: float = math.inf,
) -> Agenda[T]:
    """Train the plan's trials as one Tune experiment, but for those that are stored and did not fail."""
    stored = {key: record for key, record in stored.items() if record.status != "failed"}
    with ProgressBar(options.get("progress", True)) as bar:
        race_seeds = 1 + FURTHER_SEEDS if task(None).can(Ability.SEED) else 1
        journal = Journal(folder, stored, task, by, bar, race_seeds)
        resources = resources_for(options)
        bar.workers, bar.deadline = resources.concurrency, deadline
        agenda = Agenda(plan(bar), stored, journal.on_batch)
        if not agenda.finished:
            if resources.must_wait:
                logger.warning("No node fits a trial yet. Waiting for the autoscaler; --no-autoscale does not wait.")
            seconds = options.get("checkpoint_seconds") or _CHECKPOINT_SECONDS
            place = options.get("scratch")
            scratch = str(Path(place).expanduser().absolute()) if place else None
            driver = Driver(folder.location, seconds, socket.gethostname(), dict(os.environ), scratch)
            run_experiment(
                PlanSearcher(agenda, task, journal), driver, resources, options.get("verbose", False), deadline
            )
            agenda.stored.update((record.key, record) for record in journal.cut_off())
    return agenda


class _Execution:
    """Trains a workflow's trials. A script is first run under its own rates, in the same experiment."""

    def __init__(self, workflow: Workflow, folder: RunFolder, db: DatabaseChoice, began: float | None = None) -> None:
        self._workflow, self._folder, self._db = workflow, folder, db
        seconds = workflow.seconds or math.inf
        self._deadline = (began or time.monotonic()) + seconds - min(_SECONDS_TO_END, seconds / 3)

    def train(self, options: Placement) -> Result:
        folder = self._folder
        agenda = follow(self._plan, self._task, self._by, folder, folder.records(), options, self._deadline)
        workflow = self._workflow
        if not agenda.finished and (workflow.budget_is_open or not workflow.has_facts):
            raise self._out_of_time()
        dropped = agenda.give_up("The time ran out.")
        earlier = [r for key, r in agenda.stored.items() if key not in agenda.records]
        records = tuple(record for record in (*earlier, *agenda.records.values()) if record.key not in dropped)
        findings = agenda.outcome
        if dropped:
            findings = replace(findings, remarks=(*findings.remarks, Caveat("out of time")))
        result = self._result(records, findings)
        if dropped and not result.recommended and result.target is None:
            raise self._out_of_time()
        return result

    def _out_of_time(self) -> InputError:
        """Return the error to raise, and drop the stored request's time limit, which would end a resume alike."""
        save_request(self._workflow.without_deadline(), self._folder)
        return InputError(
            "The time ran out before there was any answer. To get the cheapest one, however long that takes: "
            f"lrbench-tune resume {shlex.quote(self._folder.location)}"
        )

    def _task(self, setting: str | None = None) -> TaskProfile:
        return self._workflow.task_of(setting)

    def _by(self) -> str:
        return self._workflow.by

    def _plan(self, bar: ProgressBar) -> Plan[Findings]:
        is_new = self._workflow.needs_facts
        if self._workflow.budget_is_open:
            self._workflow = yield from self._workflow.timed(lambda: self._deadline - time.monotonic(), bar.workers)
            if self._workflow.needs_facts or not is_new:
                save_request(self._workflow, self._folder)
        if self._workflow.needs_facts:
            self._workflow = yield from self._workflow.with_facts()
        if is_new:
            self._workflow = self._workflow.suited(open_database(self._db))
            save_request(self._workflow, self._folder)
        for warning in self._workflow.warnings:
            bar.say(remark_text(warning, self._folder.location))
        plan, bar.total_steps = self._workflow.plan(), self._workflow.most_steps
        return (yield from sharing_prefixes(plan) if self._workflow.task.can(Ability.BRANCH) else plan)

    def _result(self, records: tuple[Record, ...], findings: Findings) -> Result:
        workflow = self._workflow
        task, hindsight = in_hindsight(workflow.task, [record for record in records if not record.setting])
        records = tuple(record if record.setting else in_terms_of(task, record) for record in records)
        baseline = parse_recipe(workflow.baseline) if workflow.baseline else None
        own = [record for record in records if record.observed and record.role == "full"]
        notes = [*dict.fromkeys(note for record in (*own, *records) for note in record.notes)][:_MOST_NOTES]
        advice = [remark_text(remark, self._folder.location) for remark in findings.remarks]
        return workflow.result(
            workflow=workflow.name,
            task=task,
            by=workflow.by,
            out=self._folder.location,
            records=records,
            findings=replace(findings, notes=(*notes, *workflow.history.notes, *hindsight, *findings.notes, *advice)),
            target=workflow.target if findings.target is None else findings.target,
            baseline_policy=baseline.policy if baseline else next((record.policy for record in own), None),
            baseline_optimizer=baseline.optimizer_text if baseline else None,
        )


def resources_for(options: Placement, uses_our_torch: bool = False) -> Resources:
    """Return what each trial gets on the connected cluster, under these options."""
    return fit_to_cluster(
        uses_our_torch, options.get("cpus_per_trial"), options.get("gpus_per_trial"), options.get("autoscale")
    )


def _is_unexplained(error: BaseException) -> bool:
    """Return whether it is a raw OSError, as when Tune's own files hit a full disk."""
    return isinstance(error, OSError) and not isinstance(error, StorageError)
