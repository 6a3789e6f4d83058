"""Looking at a script before spending anything on it."""

from dataclasses import replace

from lrbench_tune.display.inspection import Inspection
from lrbench_tune.errors import InputError
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.probe import REACH, patience, probe_of, profiled
from lrbench_tune.results.facts import ScriptFacts
from lrbench_tune.scripts.probing import run_here
from lrbench_tune.scripts.script import Script

_SECONDS_OF_TRAINING = 20


def inspect(script: Script) -> ScriptFacts:
    """Run a short probe of a script, in a private folder and without Ray, and return what it shows.

    `facts.steps` is None if only a whole run can show the length, and `facts.metric` if no score has stood out yet.
    """
    return inspection_of(script).facts


def inspection_of(script: Script) -> Inspection:
    """Probe the script, and return its facts with the notes and costs that the `inspect` command shows."""
    if not isinstance(script, Script):
        raise InputError(f'Only a script is inspected, as in lt.Script(["python", "train.py"]); got {script!r:.80}.')
    given = script.examine()
    record = run_here(script, replace(probe_of(given, 0, seconds=_SECONDS_OF_TRAINING), must_end=True))
    assert record.facts
    if not (record.facts.steps or given.steps):
        return Inspection(record.facts, None, 0, tuple(record.notes), record.steps)
    task, notes = profiled(given, record if record.role == "full" else None, record)
    assert task.facts
    spent = 0 if record.role == "full" else record.steps_trained + task.overhead
    reach = round(REACH * patience(task.facts.length) * task.steps) if not record.facts.is_whole_run else 0
    prediction = Search(task=task, budget=1, predicts=True).after(spent=spent).outlook.runs
    return Inspection(task.facts, task, prediction, (*record.notes, *notes), record.steps, reach)
