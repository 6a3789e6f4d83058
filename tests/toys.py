"""Small tasks and helpers that the tests share."""

import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import psutil
import torch
from torch import nn

import lrbench_tune as lt
from lrbench_tune.display.remarks import remark_text
from lrbench_tune.planning.plan import Agenda
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.trainer import Trainer

ROOT = Path(__file__).parents[1]
PROFILE = TaskProfile("toy", "blobs", "mlp", "momentum", steps=900, input_shape=(8,), classes=3, parameters=200)


def blobs(count, seed):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(3, (count,), generator=generator)
    return torch.randn(count, 8, generator=generator) + 2 * torch.eye(3, 8)[labels], labels


def classifier():
    return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Dropout(0.1), nn.Linear(16, 3))


def toy_task(**changes):
    data = blobs(200, 0), blobs(300, 1), blobs(100, 2)
    return replace(lt.Task("toy", classifier, *data, optimizer="momentum", steps=60, batch_size=16), **changes)


def trainer_for(task, policy="FIX(k=0.05)", **settings):
    return Trainer(LoadedTask(task), RunSettings(lt.parse_policy(policy), **settings))


def finished(trainer):
    while not trainer.finished:
        trainer.advance()
    return trainer


def train(task, policy="FIX(k=0.05)", **settings):
    return finished(trainer_for(task, policy, **settings))


def same_weights(first, second):
    first, second = (w.model.state_dict() if isinstance(w, Trainer) else w for w in (first, second))
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def record(policy, seed=0, status="completed", role="full", steps=900, optimizer="momentum", **metrics):
    key = f"{policy}/{seed}/{steps}/{role}/{optimizer}"
    return Record(key, lt.parse_policy(policy), steps, seed, optimizer, role, status, metrics, steps_trained=steps)


def follow(plan, outcome_of, own_optimizer="momentum", stored=None):
    """Step a plan with made-up results, to check its logic on more cases than training could."""
    agenda = Agenda(plan, dict(stored or {}), lambda batch: None)
    while not agenda.finished:
        trial = agenda.next_trial()
        metrics = outcome_of(trial)
        status = "completed" if metrics else "diverged"
        made = record(
            trial.policy, trial.seed, status, trial.role, trial.steps, str(trial.optimizer or own_optimizer), **metrics
        )
        agenda.add(replace(made, key=trial.key, setting=trial.setting or "", steps_trained=trial.until or trial.steps))
    return agenda


def remarks_of(findings):
    return [remark_text(remark, "out") for remark in findings.remarks]


def python(*arguments, **options):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)


def command(*arguments, **options):
    return python("-m", "lrbench_tune", *arguments, **options)


def wait_until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def alive(processes):
    return [process for process in processes if process.is_running() and process.status() != psutil.STATUS_ZOMBIE]
