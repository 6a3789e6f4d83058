"""Runs a probe without Ray, for callers that need a script's facts before any experiment begins."""

import os
import tempfile
from collections.abc import Mapping

from lrbench_tune.errors import InputError
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.workload import Worker
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.record import Record
from lrbench_tune.scripts.script import Script


def run_here(script: Script, trial: Trial, environment: Mapping[str, str] = os.environ) -> Record:
    """Run one trial in a private folder, on one CPU as by default. Raises InputError if it fails."""
    with tempfile.TemporaryDirectory() as folder:
        training = script.open(Worker(RunFolder(folder), 1, 0, 0, dict(environment)))(trial, script.examine())
        try:
            while True:
                next(training)
        except StopIteration as end:
            record: Record = end.value
    if record.status == "failed":
        raise InputError(record.error)
    return record
