"""A script as a Tune trainable. Its trials take the same path as a workflow's."""

import logging
import math
import os
import socket
from dataclasses import replace
from typing import Any

from ray import tune

from lrbench_tune.errors import InputError
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.probe import own_run, probe_of, profiled
from lrbench_tune.planning.workload import Training, Worker
from lrbench_tune.results.folder import RunFolder, log_file
from lrbench_tune.results.profile import ScriptProfile
from lrbench_tune.results.record import Point, Record, summarise
from lrbench_tune.scripts.probing import run_here
from lrbench_tune.scripts.script import Script
from lrbench_tune.tuning.ray_internals import trial_folder
from lrbench_tune.tuning.recording import Driver, hide_gpus_unless_given

logger = logging.getLogger("lrbench_tune")


def script_trainable(script: Script) -> type[tune.Trainable]:
    """Return the script as a Tune trainable, after probing it if its length or its metric is unknown."""
    script, driver = script.pinned(), Driver("", 0, socket.gethostname(), dict(os.environ))
    task = script.examine()
    task = task if task.steps and task.mode else _probed(script, task, driver)
    bound: type[tune.Trainable] = tune.with_parameters(ScriptTrainable, script=script, task=task, driver=driver)
    return bound


def _probed(script: Script, task: ScriptProfile, driver: Driver) -> ScriptProfile:
    """Probe the script and return its profile. The probe waits for its own metric, which scores all Tune's trials."""
    logger.warning("Probing the script, to learn its length and its metric. To skip that, give steps= and metric=.")
    record = run_here(script, probe_of(task, 0, reach=1), driver.environment_here())
    assert record.facts
    if not record.facts.score and record.role != "full":  # it gives none in the short run that a placeholder asks for
        record = run_here(script, own_run(0), driver.environment_here())
    task, notes = profiled(task, record if record.role == "full" else None, record, may_use_loss=False)
    for note in (*record.notes, *notes):
        logger.warning("%s", note)
    return task


class ScriptTrainable(tune.Trainable):
    """Runs a script as a Tune trial. Each `step` waits for an evaluation. Its log and files go to its folder."""

    def setup(self, config: dict[str, Any], **bound: Any) -> None:
        hide_gpus_unless_given(self)
        self._script: Script = bound["script"]
        self._task: ScriptProfile = bound["task"]
        self._driver: Driver = bound["driver"]
        self._training: Training | None = None
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        trial = Trial.from_config(new_config, self._task.optimizer or None)
        task = self._task
        steps = task.length_near(trial.steps or task.steps) if task.facts or task.takes_a_length else task.steps
        recipe = task.fitted(trial.recipe, steps)
        self._trial = replace(trial, policy=recipe.policy, optimizer=recipe.optimizer_spec, steps=steps)
        self._curve: list[Point] = []
        return True

    def step(self) -> dict[str, Any]:
        if self._training is None:
            resources = self.trial_resources.required_resources if self.trial_resources else {}
            cpus, gpus = max(1, int(resources.get("CPU", 1))), resources.get("GPU", 0)
            worker = Worker(RunFolder(trial_folder(self)), cpus, gpus, 0, self._driver.environment_here(cpus, gpus))
            self._training = self._script.open(worker)(self._trial, self._task)
        while True:
            try:
                progress = next(self._training)
            except StopIteration as end:
                return self._final_result(end.value)
            if progress.evaluation:
                self._curve.append(progress.evaluation)
                policy = progress.policy or self._trial.policy
                metrics = summarise(self._curve, policy, self._task.goal, self._trial.target)
                return self._result(self._trial.record("stopped", policy=policy, metrics=metrics), progress.step)

    def cleanup(self) -> None:
        if self._training:
            self._training.close()
        self._training = None

    def _final_result(self, record: Record) -> dict[str, Any]:
        if record.status == "failed":
            raise InputError(f"{record.error}\nIts output: {trial_folder(self)}/{log_file(record.key)}")
        for note in record.notes:
            logger.warning("%s", note)
        return self._result(record, record.steps) | {"done": True}

    def _result(self, record: Record, step: int) -> dict[str, Any]:
        """Return a Tune result. Tune requires its metric in each, so a missing one gets the worst value."""
        goal = self._task.goal
        worst = {goal.name: goal.merit(-math.inf)}
        if self._trial.target is not None:
            worst["steps_to_target"] = math.inf
        return {
            **worst,
            **record.metrics,
            "step": step,
            "timesteps_total": step,
            "lr": record.policy.lr(max(0, step - 1), record.steps),
            "policy": str(record.policy),
            "total_steps": record.steps,
            "seed": record.seed,
            "optimizer": record.optimizer or self._task.optimizer or "its own",
            "diverged": record.status == "diverged",
            "task_metric": goal.name,
            "task_mode": goal.mode,
            "validation_size": None,
            "metric_names": "\t".join(["", *record.metrics]),
        }
