"""Converting the results of a plain Tune experiment to records."""

from collections.abc import Mapping, Sequence
from typing import Any

from ray import tune

from lrbench_tune.errors import InputError
from lrbench_tune.policies import parse_policy
from lrbench_tune.results.record import Point, Record, Role, Status


def last_results(results: tune.ExperimentAnalysis | tune.ResultGrid) -> list[dict[str, Any]]:
    """Return the last result of each trial that did not end in an error."""
    if isinstance(results, tune.ResultGrid):
        found = [result.metrics for result in map(results.__getitem__, range(len(results))) if not result.error]
    elif isinstance(results, tune.ExperimentAnalysis):
        found = [trial.last_result for trial in results.trials if trial.status != "ERROR"]
    else:
        raise InputError(f"Cannot rank a {type(results).__name__}. Pass Tune's results, a Result or a run folder.")
    reported = [result for result in found if result and "training_iteration" in result]
    if any("metric_names" not in result for result in reported):
        raise InputError("These trials did not come from lt.trainable(task), so they have no policy to rank.")
    return reported


def metric_names(result: Mapping[str, Any]) -> list[str]:
    """Return the names of a Tune result's metrics. A script's may hold spaces, so each has a tab before it."""
    names: str = result.get("metric_names", "")
    return names.split("\t")[1:] if names.startswith("\t") else names.split()


def record_of(result: Mapping[str, Any], curve: Sequence[Point] = ()) -> Record:
    """Convert a trial's last Tune result to a record."""
    metrics = {name: result[name] for name in metric_names(result)}
    status: Status = "diverged" if result["diverged"] else "completed"
    role: Role = "full"
    if not result["diverged"] and result["step"] < result["total_steps"]:
        status, role = "stopped", "race" if "steps_to_target" in metrics else "partial"
    return Record(
        key=f"{result['trial_id']}-{result['timestamp']}",
        policy=parse_policy(result["policy"]),
        steps=int(result["total_steps"]),
        seed=int(result["seed"]),
        optimizer=result["optimizer"],
        role=role,
        status=status,
        metrics=metrics,
        curve=tuple(curve),
        steps_trained=int(result["step"]),
        seconds=result["time_total_s"],
    )
