"""Running scripts as trials without Ray, and reading made-up output as a trial's."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp

import lrbench_tune as lt
from lrbench_tune.display.progress import ProgressBar
from lrbench_tune.planning.plan import Agenda
from lrbench_tune.planning.plans.run import Run
from lrbench_tune.planning.probe import own_run
from lrbench_tune.planning.workload import Worker
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.scripts.outcomes.outcome import record_of
from lrbench_tune.scripts.outcomes.watch import Watch
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.workflows.execution import _Execution

UPDATE = object()
# An optimizer would import torch's compiler, which takes longer than all the rest of such a script.
DESCENT = """
import os, sys, time, types, torch
if "RANK" not in os.environ:
    torch._dynamo = sys.modules["torch._dynamo"] = types.SimpleNamespace(disable=lambda f, *_, **__: f, graph_break=int)
x = torch.ones(2, requires_grad=True)
optimizer = torch.optim.SGD([x], lr=0.01)

def train(updates):
    for _ in range(updates):
        x.grad = x.detach().clone()
        optimizer.step()
    return x.square().sum().item()
"""


def script_of(code, *arguments, metric=None, **options):
    Path("project").mkdir(exist_ok=True)
    Path("project/train.py").write_text(code)
    return lt.Script([sys.executable, "train.py", *map(str, arguments)], metric, directory="project", **options)


def runner_for(script, folder=None):
    worker = Worker(folder or RunFolder(mkdtemp(dir=".")), 1, 0, 60, dict(os.environ))
    return script.pinned().open(worker)


def finished(training):
    try:
        while True:
            next(training)
    except StopIteration as end:
        return end.value


def followed(script, workflow=Run, **request):
    """The workflow's result, from trials that run in turn."""
    folder = RunFolder(mkdtemp(dir="."))
    folder.write_json("run.json", {})
    execution, runner = (
        _Execution(workflow(task=script.examine(), **request), folder, False),
        runner_for(script, folder),
    )
    agenda = Agenda(execution._plan(ProgressBar(False)), {}, lambda batch: None)
    while not agenda.finished:
        trial = agenda.next_trial()
        task = execution._task(trial.setting)
        record = finished(runner(trial, task))
        if record.status == "failed" and trial.own_schedule:
            raise lt.InputError(record.error)
        agenda.add(replace(record, optimizer=record.optimizer or task.optimizer))
    return execution._result(tuple(agenda.stored.values()), agenda.outcome)


def log_of(result, entry):
    return Path(result.out, "logs", f"{entry.records[0].key}.log").read_text()


def watched(*happenings, metric=None, trial=None, is_over=True, **options):
    """Each happening is printed text, an event of the hook's, or an UPDATE."""
    folder, output, trace, count = Path(mkdtemp(dir=".")).absolute(), b"", [], 0
    group = {"group": "sgd#0", "follows": None, "is_late": False, "scale": 1, "declared_rate": 0.1, "parameters": 1}
    for each in (group, *happenings):
        if each is UPDATE:
            trace.append(f"1 {count} {len(output)} sgd#0 {count} 0.1 0.1")
            count += 1
        elif isinstance(each, dict):
            trace.append(json.dumps(each | {"pid": 1, "rank": 0}))
        else:
            output += each if isinstance(each, bytes) else each.encode()
    (folder / "output.log").write_bytes(output)
    (folder / "trace").write_text("".join(f"{line}\n" for line in trace))
    script, trial = lt.Script([sys.executable], metric, **options), trial or own_run(0)
    rate_table = RateTable(None if trial.own_schedule else trial.recipe, trial.steps or 0)
    watch = Watch(folder, folder / "project", script.metric, trial, script.examine(), rate_table)
    watch.look(is_over)
    return watch


def recorded(*happenings, status=0, **options):
    return record_of(watched(*happenings, **options), status)


def scored(*happenings, **options):
    """The score's label and value. A refusal is raised."""
    record = recorded(*happenings, **options)
    if record.error:
        raise lt.InputError(record.error)
    return next((name, value) for name, value in record.metrics.items() if name not in ("best_step", "policy_params"))
