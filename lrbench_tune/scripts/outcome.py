"""The record of one run of a script."""

import itertools
import math
import re
from dataclasses import replace

from lrbench_tune.errors import InputError
from lrbench_tune.planning.survey import stale_text
from lrbench_tune.policies import Policy
from lrbench_tune.policies.fitting import policy_near_rates
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.habits import is_about
from lrbench_tune.results.record import Point, Record, Status, summarise
from lrbench_tune.results.scoring import as_scored
from lrbench_tune.scripts import check, notes, refusals
from lrbench_tune.scripts.layout import own_rates
from lrbench_tune.scripts.observing import habits_of, movements, observation, optimizer_name
from lrbench_tune.scripts.scores import choice
from lrbench_tune.scripts.scores.series import Series
from lrbench_tune.scripts.watch import Watch

_MOST_POINTS = 200
_NOT_FINITE = re.compile(r"(?i)\b(nans?|non-finite)\b")
_ON_IMPROVEMENT = re.compile(r"(?i)best|improv|decreas|increas|sav(?:ed|ing)")


def record_of(watch: Watch, exit_status: int | None, seconds: float) -> Record:
    """`exit_status` is None if the run was ended from outside."""
    try:
        status = _status(watch, exit_status)
    except InputError as error:
        steps = watch.course.step_after(watch.trace.main.rounds)
        return watch.trial.record("failed", error=str(error), steps_trained=steps, notes=notes.on_effect(watch))
    if watch.trial.own_schedule:
        return own_record(watch, status, seconds)
    course = watch.course
    share = check.share_done(watch.trace.main, course) if watch.last_round is None else 1
    steps = round(share * course.steps) if watch.last_round is None else course.step_after(watch.last_round)
    assert course.recipe
    record = watch.trial.record(
        status,
        policy=course.recipe.policy,
        steps=course.steps,
        steps_trained=steps,
        notes=notes.on_policy(watch, status, share),
    )
    curve = _curve(watch, course.steps / course.layout.rounds if course.layout else 1, None)
    return _with_scores(record, watch, curve, is_off_length=share != 1)


def own_record(watch: Watch, status: Status, seconds: float) -> Record:
    """In its own terms: a step is a round of its longest training. results/scoring.py puts it into the task's."""
    rank, habits = watch.trace.main, habits_of(watch)
    layout = habits.layout
    rates = [] if layout.obstacle else own_rates(rank, layout)
    policy: Policy = policy_near_rates(rates) if rates else OWN(1)
    record = watch.trial.record(
        status,
        policy=policy,
        steps=layout.length if watch.is_a_glance else watch.last_round or layout.length,
        steps_trained=watch.last_round or layout.length,
        optimizer=optimizer_name(watch.trace),
        observed=observation(watch, seconds),
        habits=habits,
        notes=notes.on_habits(watch, layout) if watch.trial.role == "full" else notes.on_probe(watch),
    )
    return _with_scores(record, watch, _curve(watch, layout.length / layout.rounds, rates), is_off_length=False)


def _status(watch: Watch, exit_status: int | None) -> Status:
    """Raises InputError if the run says nothing about its policy."""
    trace, board, series, is_own = watch.trace, watch.board, watch.series, watch.trial.own_schedule
    if watch.refusal and (not exit_status or trace.events["problem"]):
        raise watch.refusal
    if wrong := check.wrong_rate(trace, watch.course):
        raise InputError(wrong)
    if notes.deaf_groups(watch) and len(notes.deaf_groups(watch)) == len(movements(trace)):
        raise refusals.no_effect()
    last = series.evaluations(watch.last_round or math.inf)[-1:] if series else []
    is_lost = bool(board.lost_rounds) and not watch.has_won
    crashed_on_nan = exit_status and not is_own and any(map(_NOT_FINITE.search, board.excerpt.likely_causes))
    if trace.main.rounds and (is_lost or crashed_on_nan or any(not math.isfinite(each.value) for each in last)):
        return "diverged"
    if exit_status and watch.last_round is None:
        raise refusals.crashed(exit_status, board.excerpt)
    if not trace.main.rounds:
        raise refusals.no_update(bool(trace.events["torch"]))
    if series and (unread := board.unread_rounds(series)):
        raise refusals.unread(series, unread[0])
    if watch.last_round is None:
        _check_score(watch, series)
    return "stopped" if watch.has_won else "completed"


def _check_score(watch: Watch, series: Series | None) -> None:
    all_series, rounds = list(watch.board.series.values()), watch.trace.main.rounds
    if series and series.key.is_literal:
        refusals.check_nothing_missed(watch.board.literals())
    is_probe = watch.trial.own_schedule and watch.trial.role != "full"  # which may be too short to evaluate
    if series is None or not series.sightings:
        has_evaluated = any(each.key.data in ("validation", "test") for each in choice.candidates(all_series))
        if is_probe and not has_evaluated:
            return
        if watch.asked or watch.task.habits:
            raise refusals.never_seen(watch.metric, all_series, rounds)
        raise refusals.no_clear_score(all_series)
    seen = list(series.curve())
    longest_gap = max((later - earlier for earlier, later in itertools.pairwise(seen)), default=seen[0])
    is_on_improvement = series.key.is_record or _ON_IMPROVEMENT.search(series.sightings[-1].evidence)
    is_fresh = is_about(seen[-1], rounds) or rounds - seen[-1] <= longest_gap * (2 if series.is_noisy_reward else 1)
    if not (is_probe or (seen[-1] and (is_fresh or is_on_improvement))):
        raise InputError(stale_text(series.key.label, seen, rounds))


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
            return (watch.course.recipe or trial.recipe).policy.lr(update, watch.course.steps)
        return own[min(update, len(own) - 1)] if own else 1

    kept = {*steps[:: -math.ceil((len(steps) or 1) / _MOST_POINTS)], *on_target[:1], best} & values.keys()
    return [{"step": step, "lr": rate(max(0, step - 1)), metric.name: values[step]} for step in sorted(kept)]


def _with_scores(record: Record, watch: Watch, curve: list[Point], is_off_length: bool) -> Record:
    record = replace(record, curve=curve)
    if not (watch.series and record.trained):
        return record
    metric, task = watch.metric, watch.task
    scores = watch.series.scores(metric, watch.last_round or math.inf)
    record = replace(record, metrics=summarise(curve, record.policy, metric, watch.trial.target), scores=scores)
    rule = task.score or ("best" if is_off_length else "")
    return as_scored(record, metric.name, rule)
