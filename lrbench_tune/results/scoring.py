"""Putting a script's records on one footing: one rule for the score, and one unit for the steps."""

from collections.abc import Sequence
from dataclasses import replace

from lrbench_tune.results.folder import log_file
from lrbench_tune.results.profile import Ability, ScriptProfile, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.tolerance import is_about

_RULES = {
    "best": "The script may stop early, so its trials differ in length, and each is scored by its best evaluation. "
    "--score last would take the last.",
    "mean": "The reward is noisy, so each trial is scored by its mean over the last tenth of the run.",
}


def as_scored(record: Record, metric: str, rule: str) -> Record:
    """Return the record scored by the `rule`. Without one, a noisy reward takes its mean, and all else its last."""
    score = record.scores.get(rule) or record.scores.get("mean") or record.scores.get("last")
    return replace(record, metrics={**record.metrics, metric: score.value}) if score and record.metrics else record


def in_terms_of(task: TaskProfile, record: Record) -> Record:
    """Return a script's record with the task's scoring rule and unit of steps.

    A run under the script's own rates knows neither that unit, nor whether it stopped early.
    """
    if not isinstance(task, ScriptProfile):
        return record
    if task.score:
        record = as_scored(record, task.metric, task.score)
    if not (record.facts and task.facts):
        return record
    length = task.facts.layout.length
    unit = 1 if is_about(length, task.steps) else task.steps / length
    counts = {
        name: round(record.metrics[name] * unit) for name in ("best_step", "steps_to_target") if name in record.metrics
    }
    return replace(
        record,
        policy=record.policy if unit == 1 else record.policy.rescaled(length, task.steps),
        steps=task.steps if record.role == "full" else round(record.steps * unit),
        steps_trained=round(record.steps_trained * unit),
        curve=[{**point, "step": round(point["step"] * unit)} for point in record.curve],
        metrics={**record.metrics, **counts},
        facts=None,
    )


def in_hindsight(task: TaskProfile, records: Sequence[Record]) -> tuple[TaskProfile, list[str]]:
    """Update a script's profile with what only all its trials together show. Return it, and notes for the user."""
    if not isinstance(task, ScriptProfile):
        return task, []
    full = [
        in_terms_of(task, record) for record in records if record.role == "full" and record.trained and record.scores
    ]
    notes = []
    is_reward = any("mean" in record.scores for record in full)
    if not task.score and not is_reward and not all(is_about(r.steps_trained, task.steps) for r in full):
        task = replace(task, score="best", score_is_inferred=True)
    if task.score_is_inferred or (is_reward and not task.score):
        notes.append(_RULES[task.score or "mean"])
    own = [record for record in full if record.observed]
    if len({record.seed for record in own}) > 1 and all(record.scores == own[0].scores for record in own):
        task = replace(task, abilities=tuple(each for each in task.abilities if each != Ability.SEED))
        notes.append(
            "Another seed gave the very same score, so the script draws on no generator that can be seeded from "
            "outside. If it has a seed of its own, pass {seed} to it."
        )
    return task, notes


def evidence(task: TaskProfile, whose: str, records: Sequence[Record]) -> list[str]:
    """Return a note on the line or key that a score came from, if known. `records` are one policy's seeds."""
    first = records[0]
    subject = whose if len(records) == 1 else f"{whose} is the mean of {len(records)} seeds. The first"
    return [
        f"{subject} is from {each.evidence} (trial output: {log_file(first.key)})."
        for each in first.scores.values()
        if each.value == first.metrics.get(task.goal_of(first).name)
    ][:1]
