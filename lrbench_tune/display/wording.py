"""The sentences that describe a result, shared by the terminal, the report and the dashboard."""

import math
import re
import shlex
from collections.abc import Sequence
from dataclasses import replace

from lrbench_tune.display.comparing import comparison_headline, comparison_lines
from lrbench_tune.display.scaling import scaling_headline, scaling_lines
from lrbench_tune.display.values import before_and_after, counted, entry_text, gain_text, nearby, value_text
from lrbench_tune.metrics import Metric
from lrbench_tune.policies import Policy
from lrbench_tune.policies.composite import Composite, highest_rate
from lrbench_tune.policies.optimizers import kind_of
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.findings import Findings, LRRange, MOptAdvice, Verdict
from lrbench_tune.results.gain import Gain
from lrbench_tune.results.profile import Ability, ScriptProfile
from lrbench_tune.results.ranking import Board, Entry
from lrbench_tune.results.record import Record
from lrbench_tune.results.remarks import MoreToFind
from lrbench_tune.results.result import Result

_LONGEST_OWN = 50  # characters
_SLOWER = 1.25  # the factor from which a difference in speed is more than noise
_OPENINGS = {
    "better": "Better than yours",
    "not distinguishable": "Not distinguishable from yours",
    "keep yours": "Keep yours, since the winner did not hold",
    "unmeasured": "Ahead of yours, by what may be noise",
}


def brief(policy: Policy | str, width: int = 90) -> str:
    """Return the policy's text, cut to `width` characters."""
    text = str(policy)
    return text if len(text) <= width else f"{text[: width - 1]}…"


def policy_name(record: Record) -> str:
    """Return a short name for a trial's policy, after its setting in a comparison.

    A script's own schedule is summarised, since it may take hundreds of stages to write down.
    """
    if record.setting:
        return f"{record.setting}: {policy_name(replace(record, setting=''))}"
    if not record.observed:
        return brief(record.policy)
    if not isinstance(record.policy, Composite):
        text = _rounded(record.policy)
        return f"its own schedule, {text if len(text) <= _LONGEST_OWN else f'up to {record.policy.peak:.3g}'}"
    return f"its own schedule, up to {highest_rate(record.policy):.3g}"


def _rounded(policy: Policy) -> str:
    """Return the policy's text with its numbers rounded, since a fitted schedule has digits that nobody typed."""
    return re.sub(r"\d+\.\d{4,}(?:e[-+]\d+)?", lambda number: _short(float(number[0])), str(policy))


def _short(value: float) -> str:
    return f"{value:.6g}" if 0.99 < value < 1 else f"{float(f'{value:.3g}'):g}"  # a factor for each step stays below 1


def recipe_name(entry: Entry) -> str:
    """Return the entry's recipe in full, or a summary if it is a script's own schedule."""
    return policy_name(entry.records[0]) if entry.records[0].observed else str(entry.recipe)


def known_gains(result: Result) -> list[Gain]:
    """Return the winner's gains on validation data and on test data, where they are known."""
    return [gain for metric in (result.by, f"test_{result.by}") if (gain := result.gain(metric))]


def headline(result: Result) -> str:
    """Return the verdict that opens the terminal output and the report."""
    best = result.best
    if isinstance(result, Comparison):
        return comparison_headline(result)
    if result.findings.scaling and not result.fresh_seeds:
        return scaling_headline(result, result.findings.scaling)
    if result.is_predicted:
        return _prediction_headline(result)
    if result.conclusion == "challengers failed":
        cause = (result.failures[-1].error or "").partition("\n")[0].removesuffix(" Its last lines:")
        return f"No verdict: every challenger failed, so yours was compared with nothing. {cause}"
    if best and result.fresh_seeds and (result.findings.verdict or not best.rank):
        return _confirmation_text(result, best)
    if result.findings.verdict:
        return verdict_text(result.findings.verdict)
    if not result.succeeded:
        return _failure_headline(result)
    if result.is_range_test or not best:
        return ". ".join(map(range_text, result.findings.ranges)) + "."
    return _winner_headline(result, best)


def _prediction_headline(result: Result) -> str:
    if any(isinstance(each, MoreToFind) and each.topic == "early stopping" for each in result.findings.remarks):
        return f"Keep yours: the script stops early, and no miniature matched its run. {_measured_text(result)}"
    if result.conclusion == "keep yours":
        return f"Yours is about right: nothing had a clear lead over it. {_measured_text(result)}"
    if result.conclusion == "no signal":
        cause = "the trials could not tell recipes apart" if result.miniatures[1] else "no short trial can be scored"
        return f"No signal: {cause}, so keep yours."
    return f"Predicted: {result.recommended}. {_measured_text(result)}"


def _failure_headline(result: Result) -> str:
    missed_target = result.target is not None and any(record.trained for record in result.records)
    return "No policy met the target." if missed_target else "No policy trained."


def _winner_headline(result: Result, best: Entry) -> str:
    """Say how the best of the full runs stands against the baseline."""
    baseline, goal = result.baseline, result.task.goal
    ours = value_text(goal, result.by, best.metrics[result.by])
    if not (baseline and result.conclusion):
        missing = "The baseline failed." if baseline else "Give --baseline to learn the gain over yours."
        return f"Best {result.by}: {ours}. {missing}"
    if result.is_unchallenged:
        return f"No verdict: only yours was trained in full, with {result.by} {ours}, so it was compared with nothing."
    if baseline.records == best.records:
        if side := _untried_side(result, baseline):
            return f"Keep yours, with {result.by} {ours}: nothing beat it, but no {side} rate was tried in full."
        return f"Keep yours: it is already as good as we can find, with {result.by} {ours}."
    gain = result.gain()
    if not gain:
        return f"Better than yours, which {_shortfall(result, baseline)}."
    figures = before_and_after(goal, result.by, baseline, best)
    if result.by == "steps_to_target":
        if not best.metrics[result.by]:
            return "The target is met before any training."
        figures = _saving_text(result) or figures
    return f"{_OPENINGS[gain.conclusion]}: {figures}, a gain of {gain_text(goal, gain)}."


def _untried_side(result: Result, baseline: Entry) -> str:
    """Return "lower", "higher" or "lower or higher": where, from the baseline's peak, no rate was tried."""

    def peak(entry: Entry) -> float:
        return entry.policy.peak * ((result.task.own_rate or 1) if isinstance(entry.policy, OWN) else 1)

    others = [peak(entry) for entry in result.ranking if entry is not baseline and entry.status != "failed"]
    has_lower, has_higher = min(others, default=math.inf) < peak(baseline), max(others, default=0) > peak(baseline)
    return " or ".join(side for side, is_tried in (("lower", has_lower), ("higher", has_higher)) if not is_tried)


def _slowness_lines(ours: Record | None, yours: Record | None, overhead: int) -> list[str]:
    """Warn if the winner's optimizer is slower for an update: it may win by updates, and lose by the clock."""
    if not (ours and yours and yours.seconds and kind_of(ours.optimizer) != kind_of(yours.optimizer)):
        return []
    ours_each, yours_each = (record.seconds / (record.steps_trained + overhead or 1) for record in (ours, yours))
    if ours_each < _SLOWER * yours_each:
        return []
    return [
        f"Its trial took {ours_each / yours_each:.1f} times as long as yours for an update. All is compared by updates."
    ]


def _measured_text(result: Result) -> str:
    """State the scores of the best miniature and of the baseline's, each beside the recipe that got it."""
    (yours, ours), task = result.miniatures, result.task
    assert ours
    goal = task.goal_of(ours)
    recipe = ours.policy if ours.optimizer == task.optimizer else f"{ours.optimizer} @ {ours.policy}"
    text = f"At 1/{task.steps / ours.steps:.0f} of the length, {recipe} got {goal.name} {score_text(goal, ours)}"
    return f"{text}, and yours {score_text(goal, yours)}." if yours else f"{text}."


def score_text(goal: Metric, record: Record) -> str:
    """Format a trial's score, or return its status if it has none."""
    return value_text(goal, goal.name, record.metrics[goal.name]) if goal.name in record.metrics else record.status


def resume_for_full_runs(result: Result) -> str:
    """Return the command that takes a prediction on to full runs of the baseline and one rival."""
    return f"lrbench-tune resume {shlex.quote(nearby(result.out))} --budget {math.ceil(result.runs_spent) + 2}"


def prediction_lines(result: Result) -> list[str]:
    """Return the lines under a prediction's headline: what is not measured, and how to measure it."""
    prediction, (yours, ours), task = result.findings.prediction, result.miniatures, result.task
    if result.findings.scaling and result.is_predicted:
        return scaling_lines(result, result.findings.scaling)
    if not (result.is_predicted and prediction and ours):
        return []
    if not prediction.has_signal:
        return [f"A difference may show in full runs: {resume_for_full_runs(result)}"]
    lines = [f"The peak for {task.steps:,} steps is predicted from the miniatures, and has not been trained."]
    if prediction.low < prediction.high:
        lines.append(f"Peaks from {prediction.low:g} to {prediction.high:g} should be about as good.")
    if yours and yours.observed and isinstance(task, ScriptProfile) and task.is_cut_short(ours.steps):
        lines.append("Yours was ended there, before its own schedule had finished, so this overstates the difference.")
    lines += _slowness_lines(ours, yours, task.overhead)
    confirm = f"lrbench-tune confirm {shlex.quote(nearby(result.out))}"
    return [*lines, f"The gain at full length is not known. For a verdict: {confirm}"]


def _confirmation_text(result: Result, best: Entry) -> str:
    shortfall = _shortfall(result, best)
    if not shortfall:
        return f"Confirmed: {brief(str(best.recipe))} met the target on every fresh seed."
    baseline = result.baseline
    theirs = baseline and baseline.records != best.records and _shortfall(result, baseline)
    opening = "Keep yours" if result.conclusion == "keep yours" and not theirs else "Not confirmed"
    return f"{opening}: the winner {shortfall}." + (f" Yours {theirs}." if theirs else "")


def _shortfall(result: Result, entry: Entry) -> str | None:
    """Say on how many seeds the entry diverged or missed the target. Return None if it did on none."""
    needs_target = result.by == "steps_to_target" or result.findings.verdict
    diverged, count = sum(not record.trained for record in entry.records), len(entry.records)
    missed = sum(not record.on_target for record in entry.records) if needs_target else 0
    if not (diverged or missed):
        return None
    text = "diverged" if diverged else "missed the target"
    return f"{text} on {diverged or missed} of {count} seeds" if count > 1 else text


def is_advisable(result: Result) -> bool:
    """Return whether the winner is worth recommending, so that the output shows how to train with it."""
    best, is_verify = result.best, result.findings.verdict
    if isinstance(result, Comparison):
        return bool(best) and result.conclusion != "challengers failed"
    if result.conclusion in ("challengers failed", "predicted", "no signal") or result.keeps_yours:
        return result.conclusion == "predicted"
    if not best or (result.fresh_seeds and is_verify):
        return bool(best and not _shortfall(result, best))
    is_yours = result.conclusion == "keep yours" or result.is_unchallenged
    return bool(best.rank and (is_verify or not is_yours))


def _saving_text(result: Result) -> str | None:
    saving = result.saving
    if not (saving and result.best and result.baseline):
        return None
    what = "your result" if result.findings.target is not None else "the target"
    time = "" if saving.time is None else f" and {saving.time:.0%} of the time"
    ours, theirs = (entry.metrics[result.by] for entry in (result.best, result.baseline))
    return f"{what} in {saving.steps:.0%} of the steps{time} ({ours:,.0f} against {theirs:,.0f})"


def gain_lines(result: Result) -> list[str]:
    """Return the lines that add to the headline: the gain on test data, and what the interval rests on."""
    if isinstance(result, Comparison):
        return comparison_lines(result)
    best, baseline, gains = result.best, result.baseline, known_gains(result)
    if not (best and baseline and gains) or baseline.records == best.records:
        return []
    shown = gains if result.findings.verdict else gains[1:]
    lines = [f"Gain in {gain.metric}: {gain_text(result.task.goal, gain)}" for gain in shown]
    if result.by != "steps_to_target":  # whose headline has the time
        lines += _slowness_lines(best.records[0], baseline.records[0], result.task.overhead)
    confirm = f"lrbench-tune confirm {shlex.quote(nearby(result.out))}"
    if gains[0].low is None and not result.task.can(Ability.SEED):
        return [*lines, "One seed gives no interval. For one, pass {seed} to the script and search again."]
    if gains[0].low is None:
        return [*lines, f"One seed gives no interval. For one, run: {confirm}"]
    if not gains[0].covers_data and result.by != "steps_to_target":
        lines.append("The interval covers seed noise, but not the choice of validation examples.")
    if count := len(result.fresh_seeds):
        return [*lines, f"Both were trained again on {counted(count, 'fresh seed')}, and are scored on those."]
    is_thin = min(len(best.records), len(baseline.records)) < 3
    return [*lines, f"To check the gain on fresh seeds: {confirm}"] if is_thin else lines


def range_text(found: LRRange) -> str:
    """State the good fixed rates that a range test found."""
    return f"Good fixed rates with {found.optimizer}: {found.low:g} to {found.high:g}, best {found.best:g}"


def mopt_lines(advice: MOptAdvice) -> list[str]:
    """Say where M-opt's estimate was far from the policy's rate, and what it suggests."""
    far_off = [f"{i.factor:g} times the rate in steps {i.start:,}-{i.end:,}" for i in advice.far_off]
    lines = [f"M-opt on {advice.policy}: {', '.join(far_off) or 'never far from the rate'}."]
    return [*lines, f"  It suggests {advice.suggestion}"] if far_off else lines


def verdict_text(verdict: Verdict) -> str:
    """State the outcome of `verify`, with the phase that decided and its reason."""
    explanation = f"in phase {verdict.phase}. {verdict.reason}"
    if verdict.verified:
        return f"Verified {explanation}"
    return f"Replaced {explanation}" if verdict.replacement else f"Not verified {explanation}"


def finding_lines(findings: Findings, with_ranges: bool) -> list[str]:
    """Return the lines for a result's rate ranges, M-opt advice and notes."""
    return [
        *map(range_text, findings.ranges if with_ranges else ()),
        *(line for advice in findings.mopt for line in mopt_lines(advice)),
        *findings.notes,
    ]


def snippet(result: Result) -> str:
    """Return the command or code that trains with the winner. Policy text has no quotes, so it needs no escaping."""
    if isinstance(result, Comparison) and result.best:
        return snippet(result.as_chosen(result.best.setting))
    recipe, steps = result.recommended, result.best.steps if result.best else result.task.steps
    assert recipe
    if result.task.command:
        return f"lrbench-tune apply {shlex.quote(nearby(result.out))}"
    if recipe.optimizer:
        lines = [
            "from lrbench_tune import parse_recipe",
            f'recipe = parse_recipe("{recipe}")',
            f"optimizer, scheduler = recipe.apply(model, optimizer, total_steps={steps})",
        ]
    else:
        lines = [
            "from lrbench_tune import PolicyLR",
            f'scheduler = PolicyLR(optimizer, "{recipe.policy}", total_steps={steps})',
        ]
    lines.append("# call scheduler.step() after every optimizer.step()")
    if kind_of(recipe.optimizer or result.task.optimizer).averages:
        lines.append("# call optimizer.train() to train, and optimizer.eval() to evaluate or save")
    return "\n".join(lines)


def untried_text(findings: Findings) -> str | None:
    """Say what else `--vary all` would try. Return None if there is nothing."""
    if not findings.untried:
        return None
    *others, last = findings.untried
    listed = f"{', '.join(others)} and {last}" if others else last
    return f"--vary all would also try {listed}."


def cost_text(result: Result) -> str:
    """State a workflow's cost in steps, trials and full runs."""
    trials = counted(len(result.records), "trial")
    runs = f"{result.runs_spent:.1f}" if result.runs_spent >= 1 else f"{result.runs_spent:.2f}"
    scope = ", before and during confirm" if result.fresh_seeds else ""
    return f"{result.steps_trained:,} steps in {trials}, as much as {runs} full runs{scope}"


def board_text(board: Board) -> str:
    """Describe a stored ranking: its model, data set, optimizers, length and source."""
    task, optimizers = board.task, ", ".join(dict.fromkeys(entry.optimizer for entry in board.entries))
    source = "published by Wu and Liu (2022), on test data" if board.published else "measured, on validation data"
    return f"{task.model} on {task.dataset}, {optimizers}, {task.steps:,} steps; {source}"


def by_optimizer(goal: Metric, entries: Sequence[Entry], by: str) -> tuple[list[str], list[list[str]]]:
    """Return the optimizers, and a row for each policy with its result under each.

    There are no rows unless some policy was trained with several.
    """
    optimizers = list(dict.fromkeys(entry.optimizer for entry in entries))
    if len(optimizers) < 2:
        return optimizers, []
    cells: dict[Policy, dict[str, str]] = {}
    for entry in entries:
        text = entry_text(goal, entry, by) if entry.metrics else entry.status
        cells.setdefault(entry.policy, {}).setdefault(entry.optimizer, text)
    if all(len(row) == 1 for row in cells.values()):
        return optimizers, []
    return optimizers, [[str(policy), *(row.get(name, "") for name in optimizers)] for policy, row in cells.items()]
