"""Training a plan's trials in this process, and remembering them. A benchmark of many searches is spared Ray's start
for each, resumes where it stopped, and trains a trial that two methods ask for only once."""

import json
import math
import time
from dataclasses import replace
from pathlib import Path

import lrbench_tune as lt
from lrbench_tune.metrics import TRAINING_LOSS
from lrbench_tune.planning.plan import Agenda, Trial
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.trainer import Trainer
from lrbench_tune.training.process import prepare_process


class Gym:
    def __init__(self, task: lt.Task, file: Path) -> None:
        prepare_process(threads=1)
        self._loaded, self._file = LoadedTask(task), file
        self.profile = self._loaded.profile
        file.parent.mkdir(parents=True, exist_ok=True)
        lines = file.read_text().splitlines() if file.exists() else []
        self._records = {record.key: record for record in map(lt.Record.from_dict, map(json.loads, lines))}

    def full_run(self, recipe: str, seed: int, steps: int | None = None) -> lt.Record:
        parsed = lt.parse_recipe(recipe)
        optimizer = self.profile.checked_optimizer(parsed.optimizer_text)
        return self.train(Trial(parsed.policy, steps or self.profile.steps, seed, optimizer))

    def beginning(self, recipe: str, seed: int, until: int) -> lt.Record:
        """Of a full run, as an early stopper sees it."""
        parsed, steps = lt.parse_recipe(recipe), self.profile.steps
        optimizer = self.profile.checked_optimizer(parsed.optimizer_text)
        return self.train(Trial(parsed.policy, steps, seed, optimizer, until=until if until < steps else None))

    def follow(self, workflow: Workflow) -> lt.Result:
        agenda = Agenda(workflow.plan(), {}, lambda batch: None)
        while not agenda.finished:
            agenda.add(self.train(agenda.next_trial()))
        records, findings = tuple(agenda.records.values()), agenda.outcome
        baseline = lt.parse_recipe(workflow.baseline)
        target = workflow.target if findings.target is None else findings.target
        out = RunFolder(self._file.parent).location
        return lt.Result(
            workflow.name,
            self.profile,
            workflow.by,
            out,
            records,
            findings,
            target,
            baseline.policy,
            baseline.optimizer_text,
        )

    def train(self, trial: Trial) -> lt.Record:
        if trial.key not in self._records:
            self._records[trial.key] = record = self._trained(trial)
            with self._file.open("a") as file:
                print(json.dumps(record.to_dict()), file=file)
        return self._records[trial.key]

    def _trained(self, trial: Trial) -> lt.Record:
        if trial.scored_by:
            return self._by_training_loss(trial)
        began, trainer = time.process_time(), Trainer(self._loaded, trial)
        while not (trainer.finished or trainer.step == trial.until):
            trainer.advance(trial.until)
            if trial.role == "race" and "steps_to_target" in trainer.metrics:
                break
        trainer.evaluate()
        record = trial.record(
            "diverged" if trainer.diverged else "completed" if trainer.finished else "stopped",
            optimizer=str(trial.optimizer or self.profile.optimizer),
            steps_trained=trainer.step,
            seconds=time.process_time() - began,
        )
        test_metrics = trainer.test_metrics() if trial.role == "full" else {}
        outcome = {"metrics": trainer.metrics | test_metrics, "curve": trainer.curve, "slices": trainer.slices}
        return record if trainer.diverged else replace(record, **outcome)

    def _by_training_loss(self, trial: Trial) -> lt.Record:
        """As a script's miniature is scored: by the mean over its last quarter, with no look at validation data."""
        last = math.ceil(trial.steps / 4)
        trainer = Trainer(self._loaded, replace(trial, eval_every=trial.steps - last or 1))
        while not trainer.finished:
            trainer.advance()
        return trial.record(
            "diverged" if trainer.diverged else "completed",
            optimizer=str(trial.optimizer or self.profile.optimizer),
            steps_trained=trainer.step,
            metrics={} if trainer.diverged else {TRAINING_LOSS: trainer.curve[-1]["train_loss"]},
        )
