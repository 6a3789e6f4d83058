"""Training a finished run's winner and baseline again, on seeds that had no part in choosing them."""

from dataclasses import replace
from pathlib import Path
from typing import Unpack

from lrbench_tune.display.progress import ProgressBar
from lrbench_tune.display.wording import resume_for_full_runs
from lrbench_tune.errors import InputError, check_count
from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.plans.compare import compared_run
from lrbench_tune.planning.plans.workflow import full_run
from lrbench_tune.planning.probe import own_run, with_score_of
from lrbench_tune.results import folder as files
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.loading import load_result
from lrbench_tune.results.profile import Ability, ScriptProfile, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of
from lrbench_tune.tuning.cluster import connected
from lrbench_tune.tuning.nodes import check_shared
from lrbench_tune.workflows.arguments import Placement
from lrbench_tune.workflows.execution import check_options, follow, save, tidy
from lrbench_tune.workflows.resume import stored_placement
from lrbench_tune.workflows.storing import store


def confirm(out: str | Path, repeats: int = 3, **options: Unpack[Placement]) -> Result:
    """Train a run's winner and baseline on fresh seeds, and update its result and report.

    The gain then rests on those seeds alone. Calling it again adds further seeds. The folder holds the pickled
    task, so confirm only folders that you trust.

    Args:
        repeats: How many seeds. Each costs a run of the winner and of the baseline, or of each compared setting.
    """
    check_options(options, Placement)
    check_count("repeats", repeats)
    folder = RunFolder(out)
    _check(load_result(out), folder)
    request = folder.read_json(files.REQUEST)
    placement, database = stored_placement(request, options)
    with folder.exclusively(), connected(options.get("address"), options.get("verbose", False)):
        check_shared(folder)
        result = _on_fresh_seeds(load_result(out), repeats, folder, placement)
        save(result, folder)
        tidy(result, folder)
    store(result, request["id"], database)
    return result


def _check(result: Result, folder: RunFolder) -> None:
    if not result.recommended or result.is_range_test:
        raise InputError(f"{folder.location} has no winner to confirm. Give the folder of a search or a run.")
    if result.conclusion == "no signal" or result.keeps_yours:
        raise InputError(
            f"{folder.location} recommends what you have, so there is no gain to confirm. To compare full runs: "
            f"{resume_for_full_runs(result)}"
        )
    result.task.require(Ability.SEED, "Confirming a gain")
    if not folder.exists(files.TASK):
        steps = result.best.steps if result.best else result.task.steps
        raise InputError(
            f"{folder.location} has no {files.TASK}, so its task cannot be trained again from there. Give the winner "
            f'to run instead: lrbench-tune run TASK "{result.recommended}" --steps {steps} '
            "--baseline YOURS --seed 100 --repeats 3"
        )


def _on_fresh_seeds(result: Result, repeats: int, folder: RunFolder, placement: Placement) -> Result:
    first = 1 + max(record.seed for record in result.records)
    seeds = range(first, first + repeats)
    trials = list(dict.fromkeys(replace(trial, seed=seed) for seed in seeds for trial in _contenders(result)))

    def task_of(setting: str | None) -> TaskProfile:
        return next((each.task for each in result.findings.settings if each.name == setting), result.task)

    def plan(bar: ProgressBar) -> Plan[list[Record]]:
        nonlocal result
        bar.total_steps = sum(trial.steps or result.task.steps for trial in trials)
        task = result.task
        if isinstance(task, ScriptProfile) and task.facts and not (task.facts.score or task.facts.is_whole_run):
            (whole,) = yield [own_run(first)]  # its score comes later than a prediction has looked
            task = with_score_of(task, whole)
            result = replace(result, task=task, by=task.metric)
        return (yield trials)

    finished = {trial.key for trial in (*trials, own_run(first))}  # by an earlier call that was interrupted
    stored = {key: record for key, record in folder.records().items() if key in finished}
    records = follow(plan, task_of, lambda: result.by, folder, stored, placement).outcome
    for record in records:
        if record.status == "failed":
            raise InputError(f"A run on seed {record.seed} failed, so the result is unchanged: {record.error}")
    records = [in_terms_of(task_of(record.setting), record) for record in records]
    own = next((record.policy for record in records if record.observed), None)
    result = replace(result, baseline_policy=result.baseline_policy or own)
    return replace(
        result, records=(*result.records, *records), fresh_seeds=(*result.fresh_seeds, *seeds)
    ).with_evidence()


def _contenders(result: Result) -> list[Trial]:
    prediction, task = result.findings.prediction, result.task
    if settings := result.findings.settings:
        return [compared_run(each, 0) for each in settings if each.recipe or each.keeps_own_rates]
    if not prediction:
        return [_repeat_of(entry.records[0], result) for entry in (result.best, result.baseline) if entry]
    trials = [full_run(text, task) for text in (prediction.recipe, prediction.baseline) if text]
    return [*trials, own_run(0)] if task.can(Ability.OWN_SCHEDULE) and not prediction.baseline else trials


def _repeat_of(record: Record, result: Result) -> Trial:
    if record.observed:
        return own_run(record.seed, result.target)
    optimizer = result.task.checked_optimizer(record.optimizer)
    every = None
    if record.role == "race":
        every = next((int(point["step"]) for point in record.curve if point["step"]), None)
    return Trial(record.policy, record.steps, record.seed, optimizer, every, result.target, role=record.role)
