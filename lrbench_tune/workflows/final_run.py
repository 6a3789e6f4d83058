"""The second half of `train`: one full run with the prediction, and a second if that one diverges."""

import logging
import time
from dataclasses import replace

from lrbench_tune.display.final_runs import choice_text, opening_text
from lrbench_tune.display.progress import ProgressBar
from lrbench_tune.display.wording import headline
from lrbench_tune.errors import InputError
from lrbench_tune.planning.plan import Plan
from lrbench_tune.planning.plans.workflow import full_run
from lrbench_tune.policies import Recipe
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.results.final_runs import FinalRun
from lrbench_tune.results.folder import BEST_WEIGHTS, RunFolder, weights_file
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.scripts.rates.refitting import WouldResume
from lrbench_tune.tuning.cluster import connected
from lrbench_tune.workflows.apply import launch_of, recorded_run
from lrbench_tune.workflows.arguments import Placement
from lrbench_tune.workflows.execution import follow, save, tidy

_LOWER_BY = 3  # a cliff is seldom sharp, so half the peak could still be on it

logger = logging.getLogger("lrbench_tune")


def train_in_full(result: Result, seed: int, placement: Placement) -> Result:
    """Train the predicted recipe at full length, and return the updated result.

    A run that was killed, was stopped or has failed is made again; a finished one is not.
    """
    folder = RunFolder(result.out)
    if result.recommended is None:
        raise InputError(f"No miniature trained, so there is no recipe to train with. See {result.report}.")
    with folder.exclusively():
        if not _runs(result):
            for line in (*result.findings.notes, choice_text(result) or headline(result)):
                logger.warning("%s", line)
        while not _is_over(result):
            diverged = [each for each in _runs(result) if each.status == "diverged"]
            if diverged and diverged[-1].recipe == str(result.recommended) and not result.keeps_yours:
                result = _with_a_lower_peak(result, folder)
            try:
                result = _script(result, seed) if result.task.command else _task(result, seed, folder, placement)
            except WouldResume as refusal:
                logger.warning("%s", refusal)
                break
            if _runs(result)[-1].status != "diverged" or result.keeps_yours:
                break
        save(result, folder)
    return result


def _runs(result: Result) -> list[FinalRun]:
    return [each for each in result.final_runs if each.by == "train"]


def _is_over(result: Result) -> bool:
    endings = [each.status for each in _runs(result)]
    return "completed" in endings or endings.count("diverged") > 1


def _with_a_lower_peak(result: Result, folder: RunFolder) -> Result:
    recipe, prediction, failed = result.recommended, result.findings.prediction, _runs(result)[-1]
    assert recipe and prediction
    lower: Recipe = replace(recipe, policy=with_peak(recipe.policy, recipe.policy.peak / _LOWER_BY, digits=2))
    logger.warning("It diverged by update %s of %s. Starting again, once.", f"{failed.reached:,}", f"{failed.steps:,}")
    prediction = replace(prediction, recipe=str(lower), low=0, high=0)
    result = replace(result, findings=replace(result.findings, prediction=prediction))
    save(result, folder)
    return result


def _script(result: Result, seed: int) -> Result:
    launch = replace(launch_of(result, seed=seed), stops_if_diverged=not result.keeps_yours)
    last = _runs(result)[-1:]
    if last and last[0].status == "diverged":
        launch = replace(launch, expected=launch.expected._replace(spoilt_since=last[0].began))
    recorded_run(result, launch, "train")
    return result


def _task(result: Result, seed: int, folder: RunFolder, placement: Placement) -> Result:
    """Train a Task in full as a trial, so that it goes on from its checkpoint after a kill."""
    task, trial = result.task, full_run(str(result.recommended), result.task, seed)
    logger.warning("%s", opening_text(result.recommended, task.steps, result))

    def plan(bar: ProgressBar) -> Plan[list[Record]]:
        bar.total_steps = task.steps
        return (yield [trial])

    began, stored = time.time(), {key: each for key, each in folder.records().items() if key == trial.key}
    with connected(placement.get("address"), placement.get("verbose", False)):
        (record,) = follow(plan, lambda _: task, lambda: result.by, folder, stored, placement).outcome
    if record.status == "failed":
        raise InputError(f"The training failed: {record.error}\nThe same command tries it again.")
    if record.trained and folder.exists(weights_file(record.key)):
        folder.move(weights_file(record.key), BEST_WEIGHTS)
    result = replace(result, records=(*(each for each in result.records if each.key != record.key), record))
    save(result, folder)
    made, score = record.steps_trained, record.metrics.get(task.metric)
    run = FinalRun(str(result.recommended), task.steps, "train", seed, "completed" if record.trained else "diverged")
    run.save_rates(folder, {"first group": {step: trial.policy.lr(step, task.steps) for step in range(made)}})
    run = replace(run, updates=made, reached=made, began=began, seconds=record.seconds)
    replace(run, metric=task.metric, score=score).save(folder)
    tidy(result, folder)
    return result
