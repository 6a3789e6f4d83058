"""Getting to know a script by running it under its own rates: in a short probe, or in full as the baseline."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

from lrbench_tune.errors import InputError
from lrbench_tune.metrics import TRAINING_LOSS
from lrbench_tune.planning.plan import Trial
from lrbench_tune.policies.composite import highest_rate
from lrbench_tune.policies.decaying import FIX
from lrbench_tune.results.facts import RunLength, ScoreFacts, ScriptFacts
from lrbench_tune.results.profile import MANY_EPOCHS, Ability, ScriptProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.tolerance import is_about

REACH = 1 / 8  # of a run: as far as a probe waits for an evaluation, which is about a prediction's longest miniature
_RARE = 1 / 6  # of a run: if its first evaluation comes later, miniatures are scored by their training loss
_PATIENCE = 1.6
_TOO_EARLY = 1 / 100  # of a run: so they are if its only evaluation within reach comes sooner than this
_LENGTHS_APART, _MOST_LENGTHS = 1.5, 5000
_LONGEST_WARM_UP = 30  # the factor by which a rate may still rise after a probe


class Profiled(NamedTuple):
    task: ScriptProfile
    notes: list[str]


def own_run(seed: int, target: float | None = None) -> Trial:
    """Return a full run under the script's own schedule, which its record then holds as the policy."""
    return Trial(FIX(0), seed=seed, target=target, own_schedule=True)


def probe_of(task: ScriptProfile, seed: int, reach: float = REACH, seconds: float | None = None) -> Trial:
    """Return the beginning of the script's own run, or a short run if a placeholder can ask for that.

    It is ended once it has shown its length and where it evaluates, or after the share `reach` of a run, or after
    `seconds` of training. If nothing shows its length, it goes on to its end, and its record is a full run's.
    """
    probe = replace(own_run(seed), role="probe")
    if task.takes_a_length and (not task.epochs or task.epochs * _RARE >= 1 or reach >= 1):
        return replace(probe, steps=_probe_steps(task))
    return replace(probe, reach=reach, seconds=seconds)


def patience(length: RunLength) -> float:
    """The factor on a probe's reach. Where a miniature would go over its data many times, its training loss rewards
    memorizing, and a score of the script's own is worth a longer wait."""
    return _PATIENCE if (length.epochs or 0) > MANY_EPOCHS else 1


def profiled(given: ScriptProfile, whole: Record | None, probe: Record | None, may_use_loss: bool = True) -> Profiled:
    """Return what plans need to know of a script, from a `whole` run, a `probe`, or both."""
    record = whole or probe
    assert record
    facts, short = _facts(record), probe if probe and probe.role == "probe" and _facts(probe).is_whole_run else None
    if not facts.score and not record.trained:
        raise InputError("The script diverges under its own rates before it gives a score. Lower its rate.")
    length = _full_length(given, whole, short) if whole or short else facts.steps or given.steps
    notes = []
    if not length and facts.length.most:
        length = facts.length.most
        notes.append(
            f"A run is taken to be {length:,} updates, where the script leaves its loop: {facts.length.evidence}, and "
            "the time does not allow a run to see whether that ends sooner. If it does, give --steps."
        )
    steps = given.steps or length
    if is_about(length, steps):
        length = steps
    else:
        notes.append(f"The script makes {length:,} updates in a run of {steps:,} steps. Policies span them all.")
    task = _with_facts(replace(given, steps=steps), record, length, "--steps" if given.steps else "its loop's limit")
    task = replace(task, stops_early=bool(whole and _stops_early(whole, length)))
    if task.stops_early and not task.score:
        task = replace(task, score="best", score_is_inferred=True)
    task = (
        _by_placeholder(task, short, whole)
        if short
        else _ended_at_evaluations(task, 0 if whole else facts.layout.rounds)
    )
    latest = max(_RARE, REACH * patience(facts.length)) * steps
    is_rare = not facts.score or not _TOO_EARLY * steps <= task.length_near(latest / 2) <= latest + 1
    if may_use_loss and is_rare and facts.can_go_by_loss and facts.layout.is_plain:
        task = _ended_anywhere(task, probe.steps if probe and not (whole or short) else REACH * steps)
    return Profiled(task if task.length_near(1) < steps else unshortened(task), notes)


def with_score_of(task: ScriptProfile, whole: Record) -> ScriptProfile:
    """Add a whole run's score to the profile of a script whose probe ended before its first score."""
    score = _facts(whole).score
    assert task.facts
    task = replace(task, facts=replace(task.facts, score=score, is_whole_run=True))
    if score is None or task.metric != TRAINING_LOSS:
        return task
    return replace(task, metric=score.series.label, mode=score.mode)  # type: ignore[arg-type]


def unshortened(task: ScriptProfile) -> ScriptProfile:
    """Return the profile for a search whose trials are all full runs."""
    abilities = tuple(each for each in task.abilities if each != Ability.SHORTEN)
    return replace(task, overhead=0, lengths=(), miniature_metric=None, abilities=abilities)


def _facts(record: Record) -> ScriptFacts:
    assert record.facts
    return record.facts


def _with_facts(task: ScriptProfile, record: Record, length: int, evidence: str) -> ScriptProfile:
    """`evidence` is for a length that the record itself does not show."""
    facts = _facts(record)
    layout = facts.layout.stretched(length / facts.layout.length)
    if not facts.is_whole_run:
        layout = replace(layout, rounds=length)
    if record.role != "full" and not is_about(facts.steps or 0, length):
        scaled_up = RunLength(length, f"a short run of {record.steps:,}, scaled up")
        given = replace(facts.length, updates=length, evidence=evidence)
        facts = replace(facts, length=scaled_up if facts.is_whole_run else given)
    step_seconds = max(facts.timing.update, 1e-6) * layout.rounds / task.steps
    return replace(
        task,
        metric=task.metric if task.mode else facts.metric or TRAINING_LOSS,
        mode=task.mode or (facts.score.mode if facts.score else "min"),  # type: ignore[arg-type]
        optimizer=facts.optimizer.name,
        parameters=facts.optimizer.parameters,
        own_rate=_own_rate(record),
        steps_per_epoch=round(task.steps / task.epochs) if task.epochs else None,
        takes=task.takes if facts.optimizer.is_replaceable else (),
        has_hidden_matrices=facts.optimizer.has_hidden_matrices,
        has_embeddings=facts.optimizer.has_embeddings,
        overhead=round(min(100 * task.steps, facts.timing.fixed / step_seconds)),
        facts=replace(facts, layout=layout, is_whole_run=record.role == "full"),
    )


def _own_rate(record: Record) -> float | None:
    """A probe may end during the warm-up. But the rate that the optimizer was built with may be a mere factor."""
    peak, built_with = highest_rate(record.policy), _facts(record).optimizer.rate
    return (built_with if record.role != "full" and peak < built_with < _LONGEST_WARM_UP * peak else peak) or None


def _full_length(given: ScriptProfile, whole: Record | None, short: Record | None) -> int:
    """The rounds of a full run that does not stop early."""
    if whole is None:
        assert short
        return _scaled_up(given, short)
    score, made = _facts(whole).score, whole.steps
    may_have_stopped = not whole.trained or bool(score and (score.ends_after_its_best or score.says_it_stops_early))
    if not (short and short.trained):
        return given.steps if given.steps > made and may_have_stopped else made
    if is_about(short.steps, made) and (given.epochs or given.steps) > 2 and not (score and score.ends_after_its_best):
        name = "epochs" if given.epochs else "steps"
        raise InputError(
            f"The script ignored the length asked for: it made {made:,} optimizer updates whatever {{{name}}} was. "
            f"Put {{{name}}} where it takes its length, or leave it out."
        )
    return _scaled_up(given, short) if made < 0.9 * _scaled_up(given, short) else made


def _stops_early(whole: Record, length: int) -> bool:
    score = _facts(whole).score
    has_stopped = not is_about(whole.steps, length) or bool(score and score.says_it_stops_early)
    return has_stopped and whole.trained and "mean" not in whole.scores


def _probe_steps(task: ScriptProfile) -> int | None:
    """It ends in 7, so that a score printed there is printed at the end of any run. None is one epoch."""
    length = max(task.steps // 27, min(task.steps // 3, 30))
    return (length // 10 * 10 + 7 if length >= 10 else max(1, length)) if task.steps and not task.epochs else None


def _scaled_up(task: ScriptProfile, short: Record) -> int:
    """A full run's rounds, from a short run's. Some scripts make one update more than they are asked to."""
    if task.epochs:
        return short.steps * task.epochs
    asked = _probe_steps(task) or 1
    return task.steps if is_about(short.steps, asked) else round(short.steps * task.steps / asked)


def _by_placeholder(task: ScriptProfile, short: Record, whole: Record | None) -> ScriptProfile:
    """Set the profile's `stride`: the least difference between lengths that end with a fresh score."""
    assert task.facts
    score, rounds = _facts(short).score, _facts(short).layout.rounds
    printed, epoch = score.latest if score else (), task.steps_per_epoch or 1
    gaps = [later - earlier for earlier, later in itertools.pairwise(printed)]
    ends_fresh = bool(printed) and printed[-1] >= rounds - 1
    if not short.trained or (ends_fresh and (task.epochs or len(gaps) < 2 or gaps[-1] != gaps[-2])):
        return replace(task, stride=epoch)
    if gaps and printed[-1] + gaps[-1] >= rounds:
        asked = _probe_steps(task) or rounds
        return replace(
            task, stride=max(epoch, gaps[-1] if is_about(rounds, asked) else round(gaps[-1] * asked / rounds))
        )
    latest = task.facts.score.latest if whole and task.facts.score else ()
    gap = max((later - earlier for earlier, later in itertools.pairwise(latest)), default=task.facts.layout.rounds)
    return replace(task, stride=max(1, round(gap * task.steps / task.facts.layout.rounds)))


def _ended_at_evaluations(task: ScriptProfile, probed: int) -> ScriptProfile:
    """`probed` are the rounds of a probe, beyond which the evaluations are foreseen, or 0 after a whole run."""
    assert task.facts
    score, layout = task.facts.score, task.facts.layout
    rounds = {*score.evaluations, *_evaluations_to_come(score, probed, layout.rounds)} if score else set()
    cuts = [round(after * task.steps / layout.rounds) for after in sorted(rounds)]
    lengths = tuple(each for each in cuts if 0 < each < 0.9 * task.steps)
    return replace(task, lengths=lengths) if lengths and layout.is_plain else replace(task, stride=task.steps)


def _evaluations_to_come(score: ScoreFacts, probed: int, rounds: int) -> range:
    """At the spacing of the last two, unless the probe went past the next. A best score so far has no spacing."""
    if not (probed and score.evaluations):
        return range(0)
    *_, previous, last = 0, *score.latest
    gap = last - previous
    is_overdue = not previous and probed > last + gap + 1
    return range(0) if is_overdue else range(last, rounds, gap)[:_MOST_LENGTHS]


def _ended_anywhere(task: ScriptProfile, probed: float) -> ScriptProfile:
    """Score miniatures by training loss, at a few lengths for which the probe can serve as the baseline's."""
    longer = [
        round(probed * _LENGTHS_APART**power) for power in range(1, math.ceil(math.log(task.steps, _LENGTHS_APART)))
    ]
    usable = tuple(each for each in (*lengths_up_to(probed), *longer) if each < task.steps / 2)
    return replace(task, lengths=usable, miniature_metric=TRAINING_LOSS) if usable else task


def lengths_up_to(steps: float) -> list[int]:
    """Return the lengths at which a probe of so many steps keeps its training loss, in rising order."""
    powers = range(1 + math.floor(math.log(max(1, steps), _LENGTHS_APART)))
    return sorted({max(1, round(steps / _LENGTHS_APART**power)) for power in powers})
