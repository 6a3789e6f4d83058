"""Makes the record of one run of a script."""

import itertools
import math
import re
from dataclasses import replace

from lrbench_tune.errors import InputError
from lrbench_tune.metrics import TRAINING_LOSS
from lrbench_tune.planning.probe import lengths_up_to
from lrbench_tune.policies import Policy
from lrbench_tune.policies.fitting import policy_near_rates
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.record import Point, Record, Score, Status, summarise
from lrbench_tune.results.scoring import as_scored
from lrbench_tune.results.tolerance import is_about
from lrbench_tune.scripts.facts.gathering import movements
from lrbench_tune.scripts.facts.groups import own_rates
from lrbench_tune.scripts.facts.loss import training_loss
from lrbench_tune.scripts.outcomes import notes, refusals
from lrbench_tune.scripts.outcomes.watch import Watch
from lrbench_tune.scripts.rates import check
from lrbench_tune.scripts.scores import choice
from lrbench_tune.scripts.scores.series import Series

_MOST_POINTS = 200
_NOT_FINITE = re.compile(r"(?i)\b(nans?|non-finite)\b")
_ON_IMPROVEMENT = re.compile(r"(?i)best|improv|decreas|increas|sav(?:ed|ing)")


def record_of(watch: Watch, exit_status: int | None) -> Record:
    """Return the record of a run that is over. `exit_status` is None if it was ended from outside."""
    try:
        status = _status(watch, exit_status)
    except InputError as error:
        steps = watch.rate_table.step_after(watch.trace.main.rounds)
        return watch.trial.record("failed", error=str(error), steps_trained=steps, notes=notes.on_effect(watch))
    if watch.trial.own_schedule:
        return _own_record(watch, status)
    rate_table = watch.rate_table
    if watch.last_round is None:
        share = check.share_done(watch.trace.main, rate_table)
        steps = round(share * rate_table.steps)
    else:
        share, steps = 1, rate_table.step_after(watch.last_round)
    assert rate_table.recipe
    record = watch.trial.record(
        status,
        policy=rate_table.recipe.policy,
        steps=rate_table.steps,
        steps_trained=steps,
        notes=notes.on_policy(watch, status, share),
    )
    curve = _curve(watch, rate_table.steps / rate_table.layout.rounds if rate_table.layout else 1, None)
    return _with_scores(record, watch, curve, is_off_length=share != 1)


def _own_record(watch: Watch, status: Status) -> Record:
    """Record a run under the script's own rates, in rounds of its longest training. results/scoring.py converts it."""
    facts = watch.facts(is_whole_run=watch.last_round is None)
    layout = facts.layout
    rates = [] if layout.obstacle else own_rates(watch.trace.main, layout)
    policy: Policy = policy_near_rates(rates) if rates else OWN(1)
    steps = watch.last_round or layout.length
    record = watch.trial.record(
        status,
        role="full" if _is_whole(watch) else watch.trial.role,
        policy=policy,
        steps=steps,
        steps_trained=layout.length if watch.trial.reach else steps,
        optimizer=facts.optimizer.name,
        observed=True,
        facts=facts,
        notes=() if watch.task.facts else notes.on_first_run(watch, facts, _is_whole(watch)),
    )
    return _with_scores(record, watch, _curve(watch, layout.length / layout.rounds, rates), is_off_length=False)


def _status(watch: Watch, exit_status: int | None) -> Status:
    """Return how the run ended. Raises InputError if it says nothing about its policy."""
    trace, board, series = watch.trace, watch.board, watch.series
    if watch.refusal and (not exit_status or trace.events["problem"]):
        raise watch.refusal
    if wrong := check.wrong_rate(trace, watch.rate_table):
        raise InputError(wrong)
    unaffected = notes.unaffected_groups(watch)
    if unaffected and len(unaffected) == len(movements(trace)):
        raise refusals.no_effect()
    if trace.main.groups and _ended_in_divergence(watch, exit_status):
        return "diverged"
    if exit_status and watch.last_round is None:
        raise refusals.crashed(exit_status, board.excerpt)
    if not trace.main.groups:
        raise refusals.no_update(bool(trace.events["torch"]))
    if series and (unread := board.unread_rounds(series)):
        raise refusals.unread(series, unread[0])
    if watch.last_round is None or (watch.trial.reach and not series):
        _check_score(watch, series)
    return "stopped" if watch.has_won else "completed"


def _ended_in_divergence(watch: Watch, exit_status: int | None) -> bool:
    if watch.board.non_finite_rounds and not watch.has_won:
        return True
    has_crashed_under_a_policy = exit_status and not watch.trial.own_schedule
    if has_crashed_under_a_policy and any(map(_NOT_FINITE.search, watch.board.excerpt.likely_causes)):
        return True
    evaluations = watch.series.evaluations(watch.last_round or math.inf) if watch.series else []
    if evaluations and not math.isfinite(evaluations[-1].value):
        return True
    loss = _training_loss(watch)
    return loss is not None and (math.isnan(loss.value) or watch.has_diverged)


def _check_score(watch: Watch, series: Series | None) -> None:
    all_series, rounds = list(watch.board.series.values()), watch.trace.main.rounds
    if series and series.key.is_literal:
        refusals.check_nothing_missed(watch.board.literals())
    is_probe = watch.trial.role == "probe"  # which may be too short to evaluate
    if series is None or not series.sightings:
        has_evaluated = any(each.key.data in ("validation", "test") for each in choice.candidates(all_series))
        is_misnamed = watch.asked and watch.asked.name != TRAINING_LOSS and (has_evaluated or _is_whole(watch))
        if watch.may_go_by_loss and not (is_probe and is_misnamed):
            if not (is_probe or _training_loss(watch)):
                raise refusals.no_loss()
            return
        if watch.asked or watch.task.facts:
            raise refusals.never_seen(watch.asked or watch.task.goal, all_series, rounds)
        raise refusals.no_clear_score(all_series)
    if not is_probe or _is_whole(watch):
        _check_not_stale(series, rounds)


def _check_not_stale(series: Series, rounds: int) -> None:
    seen = list(series.curve())
    longest_gap = max((later - earlier for earlier, later in itertools.pairwise(seen)), default=seen[0])
    is_on_improvement = series.key.is_record or _ON_IMPROVEMENT.search(series.sightings[-1].evidence)
    allowed_gap = 2 * longest_gap if series.is_noisy_reward else longest_gap
    is_fresh = is_about(seen[-1], rounds) or rounds - seen[-1] <= allowed_gap
    if not seen[-1] or not (is_fresh or is_on_improvement):
        raise refusals.stale(series.key.label, seen, rounds)


def _is_whole(watch: Watch) -> bool:
    """Return whether this is a full run, or a probe that went on to become one."""
    return watch.trial.role == "full" or (bool(watch.trial.reach) and watch.last_round is None)


def _training_loss(watch: Watch) -> Score | None:
    """Return the training loss if the trial is scored by that, and else None."""
    has_score = watch.series and watch.series.sightings
    if has_score or not watch.may_go_by_loss:
        return None
    return training_loss(watch.trace, watch.last_round or watch.trace.main.rounds)


def _curve(watch: Watch, steps_per_round: float, own: list[float] | None) -> list[Point]:
    if not watch.series:
        return []
    metric, trial = watch.metric, watch.trial
    seen = watch.series.curve(watch.last_round or math.inf)
    values = {round(after * steps_per_round): value for after, value in seen.items() if math.isfinite(value)}
    steps = list(values)
    on_target = [step for step in steps if trial.target is not None and metric.meets(values[step], trial.target)]
    best = max(steps, key=lambda step: metric.merit(values[step]), default=0)

    def rate(update: int) -> float:
        if own is None:
            return (watch.rate_table.recipe or trial.recipe).policy.lr(update, watch.rate_table.steps)
        return own[min(update, len(own) - 1)] if own else 1

    stride = math.ceil((len(steps) or 1) / _MOST_POINTS)
    kept = {*steps[::-stride], *on_target[:1], best} & values.keys()
    return [{"step": step, "lr": rate(max(0, step - 1)), metric.name: values[step]} for step in sorted(kept)]


def _with_scores(record: Record, watch: Watch, curve: list[Point], is_off_length: bool) -> Record:
    record = replace(record, curve=curve)
    if record.trained and (loss := _training_loss(watch)):
        shorter = lengths_up_to(record.steps)[:-1] if record.role == "probe" else []
        losses = {steps: training_loss(watch.trace, steps) for steps in shorter} | {record.steps: loss}
        curve = [
            {"step": steps, "lr": record.policy.lr(steps - 1, record.steps), TRAINING_LOSS: each.value}
            for steps, each in losses.items()
            if each and math.isfinite(each.value)
        ]
        return replace(record, curve=curve, metrics={TRAINING_LOSS: loss.value}, scores={"last": loss})
    if not (watch.series and record.trained):
        return record
    metric, task = watch.metric, watch.task
    scores = watch.series.scores(metric, watch.last_round or math.inf)
    record = replace(record, metrics=summarise(curve, record.policy, metric, watch.trial.target), scores=scores)
    rule = task.score or ("best" if is_off_length else "")
    return as_scored(record, metric.name, rule)
