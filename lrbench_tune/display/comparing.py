"""Text and tables for the result of `compare`."""

import itertools
import math
import shlex
from collections.abc import Sequence

from lrbench_tune.display.values import before_and_after, entry_text, gain_text, nearby, rank_text, value_text
from lrbench_tune.durations import duration_text
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.findings import TunedSetting
from lrbench_tune.results.ranking import Entry
from lrbench_tune.results.tolerance import is_about

_VERDICTS = {"better": "is better than", "unmeasured": "may be ahead of"}
_CLEAR = 0.02  # of a score: a smaller lead in one run may be noise


def comparison_headline(result: Comparison) -> str:
    """Return the verdict on which setting is best, and how it stands against the first."""
    best, baseline, goal = result.best, result.baseline, result.task.goal
    first = result.findings.settings[0].name
    if not best:
        return "No setting trained."
    score = f"{result.by} {value_text(goal, result.by, best.metrics[result.by])}"
    if result.is_predicted:
        caution = "Short runs favour what learns fastest, such as a small batch."
        return f"Predicted: {best.setting} leads in miniature, with {score}. {caution}"
    if result.conclusion == "challengers failed":
        return f"No verdict: every setting but {first} failed."
    tied = [entry.setting for entry in result.ranking if entry.rank == 1]
    if best is baseline:
        if result.conclusion == "keep yours":
            opening = f"Keep {first}: it is clearly ahead"
        elif result.conclusion == "unmeasured":
            opening = f"{first} leads, by what may be noise"
        else:
            opening = f"Not distinguishable: {', '.join(tied)}"
        return f"{opening}. The best has {score}."
    gain = result.gain()
    if not (baseline and gain):
        return f"Best: {best.setting}, with {score}. {first} did not train."
    verdict = _VERDICTS.get(gain.conclusion, "is not distinguishable from")
    figures = before_and_after(goal, result.by, baseline, best)
    return f"{best.setting} {verdict} {first}: {figures}, a gain of {gain_text(goal, gain)}."


def comparison_table(result: Comparison) -> tuple[list[str], list[list[str]]]:
    """Return the headers, and a row for each setting."""
    goal, by = result.task.goal, result.by

    def gain(entry: Entry) -> str:
        if entry is result.baseline:
            return "baseline"
        found = result.gain_of(entry)
        return gain_text(goal, found).replace("95% interval ", "") if found else ""

    def peak(entry: Entry) -> str:
        recipe = result.settings[entry.setting].recipe
        if not recipe:
            return "its own" if entry.metrics else ""
        recommended = result.as_chosen(entry.setting).recommended or entry.recipe
        return f"{recommended.optimizer or ''} {recommended.policy.peak:.2g}".strip()

    rows = [
        [
            rank_text(entry),
            entry.setting,
            peak(entry),
            str(len(entry.records)),
            entry_text(goal, entry, by) if entry.metrics else entry.status,
            gain(entry),
            duration_text(result.seconds_of(entry)),
        ]
        for entry in result.ranking
    ]
    if result.is_predicted:
        return ["#", "setting", "peak", f"{by} in miniature"], [[*row[:3], row[4]] for row in rows]
    return ["#", "setting", "peak", "seeds", by, "gain (95% interval)", "a run"], rows


def comparison_lines(result: Comparison) -> list[str]:
    """Return the lines under the table: the best recipe, and how far the intervals can be trusted."""
    if not result.best:
        return []
    confirm = f"lrbench-tune confirm {shlex.quote(nearby(result.out))}"
    lines = [f"Best: {result.best.setting}, with {result.recommended}"]
    if result.is_predicted:
        return [*lines, f"No gain is known at full length. For a verdict: {confirm}"]
    allowed = (
        f"The intervals allow for comparing {len(result.settings)} settings, and for each rate being a little off."
    )
    if not any(len(entry.records) > 1 for entry in result.ranking):
        return [*lines, f"One seed gives no interval. For one, run: {confirm}"]
    return [*lines, allowed, *([] if result.fresh_seeds else [f"To check on fresh seeds: {confirm}"])]


def held_equal(settings: Sequence[TunedSetting]) -> str:
    """Say whether the settings train for the same number of updates, of epochs, or neither."""
    tasks = [each.task for each in settings]
    epochs = [task.steps / task.steps_per_epoch if task.steps_per_epoch else 0 for task in tasks]
    steps = [task.steps for task in tasks]
    has_same_epochs = max(epochs) < 1.05 * min(epochs)
    if is_about(min(steps), max(steps)):
        return f"Held equal: {steps[0]:,} updates{f', and {epochs[0]:.3g} epochs' if has_same_epochs else ''}."
    spread = f"The updates differ, from {min(steps):,} to {max(steps):,}."
    return f"Held equal: {epochs[0]:.3g} epochs. {spread}" if has_same_epochs else f"{spread} So may the epochs."


def order_at_own_rates(result: Comparison) -> list[str]:
    """Return a note if the settings rank differently at their untuned rate than at their tuned ones.

    It compares full runs if every setting has one, and otherwise miniatures.
    """
    goal, records = result.task.goal, {record.key: record for record in result.records}
    in_full = {r.setting: r for r in reversed(result.records) if r.observed and r.role == "full"}
    in_miniature = {
        name: record
        for name, each in result.settings.items()
        if each.prediction and each.prediction.baseline_measured and each.prediction.baseline_measured in records
        if (record := records[each.prediction.baseline_measured].up_to(each.prediction.length))
    }
    own, where = (in_full, "") if len(in_full) == len(result.settings) else (in_miniature, " in miniature")
    ranks = {entry.setting: entry.rank for entry in result.ranking if entry.rank}
    is_untuned = all(each.keeps_own_rates for each in result.settings.values())
    if own.keys() != result.settings.keys() or not ranks or is_untuned:
        return []
    merits = {
        name: goal.merit(r.metrics[result.by]) if result.by in r.metrics else -math.inf for name, r in own.items()
    }
    order = sorted(ranks, key=lambda name: -merits[name])
    leads = ((a, b) for a, b in itertools.combinations(order, 2) if merits[a] - merits[b] > _CLEAR * abs(merits[a]))
    if all(ranks[ahead] < ranks[behind] for ahead, behind in leads):
        return []
    scores = ", ".join(f"{name} ({value_text(goal, result.by, own[name].metrics.get(result.by))})" for name in order)
    difference = f"they do not tie{where}" if order == list(ranks) else f"the order{where} is different"
    return [f"At the rate that they share now, {difference}: {scores}."]
