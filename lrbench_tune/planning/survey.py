"""Getting to know a trainee that has a schedule of its own, by running it as it is."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from lrbench_tune.errors import InputError
from lrbench_tune.planning.plan import Ahead, Glimpse, Plan, Trial
from lrbench_tune.planning.search.opening import open_search
from lrbench_tune.policies.decaying import FIX
from lrbench_tune.results.habits import Habits, is_about
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.record import Record

_LONGEST_CLIMB = 30
_LEAST_OPENING_STEPS = 20
_DEAREST_OPENING = 0.4  # of what the baseline has cost so far, since nothing says that it will go on
_RARE = 1 / 6  # of a run: a first evaluation that comes later is worth thinning the epochs for


def own_run(seed: int, target: float | None = None) -> Trial:
    """A full run under the trainee's own schedule, which its record then holds as the policy."""
    return Trial(FIX(0), seed=seed, target=target, own_schedule=True)


class Survey:
    """`task` is what is known so far. `records` are the other trials than the full run, which a search pays for.

    If the command takes a length, a short probe beside the full run finds faults early, and shows which lengths end
    with a score. If it does not, the full run's first evaluations show that.
    """

    def __init__(self, task: TaskProfile, full_run: Trial, may_shorten: bool, opens_search: bool) -> None:
        self.task, self._given, self._full_run = task, task, full_run
        self._may_shorten, self._opens_search = may_shorten, opens_search and may_shorten
        self.records: list[Record] = []
        self.notes: list[str] = []

    def plan(self) -> Plan[None]:
        given, probe = self._given, None
        yield Ahead([self._full_run])
        if given.takes_a_length and self._may_shorten:
            trial = replace(self._full_run, role="miniature", steps=probe_length(given), target=None)
            (probe,) = self.records = yield [trial]
        if self._opens_search:
            yield from self._open_beside(probe)
        (full,) = yield [self._full_run]
        self.task = self._described(full, probe)
        if self.task.habits and self.task.habits.thinning:
            yield from self._try_thinning()

    def _open_beside(self, probe: Record | None) -> Plan[None]:
        """Miniatures for the workers that would be idle, once the full run has shown enough for those."""
        while True:
            (seen,) = yield Glimpse([self._full_run])
            if seen.role != "partial":
                return
            task = self._so_far(seen, probe)
            lengths = [task.length_near(task.steps / 9)] if task.takes_a_length else task.lengths
            longest = _DEAREST_OPENING * (task.steps + task.overhead) - task.overhead
            length = next((each for each in lengths if each >= max(task.overhead, _LEAST_OPENING_STEPS)), None)
            if length and length <= longest and task.can(Ability.SHORTEN):
                self.task = task
                self.records += yield from open_search(task, length, self._full_run.seed, count=4)
                return

    def _try_thinning(self) -> Plan[None]:
        """Not every loop takes a thinner epoch. The first miniature shows it, and serves the search if so."""
        task, length = self.task, self.task.length_near(max(self.task.steps / 9, self.task.overhead))
        if not self._opens_search or length + task.overhead > 0.7 * (task.steps + task.overhead):
            return
        records = yield from open_search(task, length, self._full_run.seed, count=1)
        self.records += records
        if any(r.status == "failed" or (r.trained and not is_about(r.steps_trained, length)) for r in records):
            assert task.habits
            self.task = with_lengths(replace(task, habits=replace(task.habits, thinning=None)))

    def _so_far(self, seen: Record, probe: Record | None) -> TaskProfile:
        """As if the run ended now, unless a probe shows how long it will be."""
        assert seen.habits
        given, habits = self._given, replace(seen.habits, thinning=None)
        if not habits.layout.is_plain or (probe and not (probe.habits and probe.habits.layout.is_plain)):
            return replace(given, abilities=())
        if probe is None:
            return with_lengths(with_habits(replace(given, steps=seen.steps), seen, habits))
        length = nominal_length(given, probe)
        task = replace(given, steps=given.steps or length)
        task = with_habits(task, seen, replace(habits, layout=habits.layout.stretched(length / seen.steps)))
        return replace(task, stride=stride_of(task, probe) or task.steps)

    def _described(self, full: Record, probe: Record | None) -> TaskProfile:
        assert full.habits
        given, habits, made = self._given, full.habits, full.steps
        if not habits.series:
            raise InputError("The script diverges under its own rates before it gives a score. Lower its rate.")
        length = made
        if probe and probe.trained:
            if is_about(probe.steps, made) and (given.epochs or given.steps) > 2 and not habits.ends_after_its_best:
                raise InputError(ignored_length_text(made, given))
            length = nominal_length(given, probe) if made < 0.9 * nominal_length(given, probe) else made
        elif given.steps > made and (habits.ends_after_its_best or habits.says_it_stops_early or not full.trained):
            length = given.steps
        has_stopped = not is_about(made, length)
        steps = given.steps or length
        if is_about(length, steps):
            length = steps
        else:
            self.notes.append(
                f"The script makes {length:,} updates in a run of {steps:,} steps. Policies span them all."
            )
        habits = replace(habits, layout=habits.layout.stretched(length / made))
        task = with_habits(replace(given, steps=steps), full, habits)
        if (
            (has_stopped or habits.says_it_stops_early)
            and full.trained
            and not task.score
            and "mean" not in full.scores
        ):
            task = replace(task, score="best", score_is_inferred=True)
        if not self._may_shorten:
            return _unshortened(task)
        if not given.takes_a_length:
            return with_lengths(task)
        assert probe
        task = replace(
            task, habits=replace(habits, thinning=None), stride=stride_of(task, probe) or _last_gap(full, task)
        )
        return task if task.length_near(1) < task.steps else _unshortened(task)


def stale_text(label: str, printed_after: Sequence[int], updates: int) -> str:
    last = printed_after[-1]
    gap = last - printed_after[-2] if len(printed_after) > 1 else 0
    other_length = f", or choose a length at which it does, such as {last + gap:,}" if updates < last + gap else ""
    return (
        f"The script's last {label!r} comes after update {last:,} of {updates:,}, so it misses the end of the "
        f"schedule. Have it evaluate at the end{other_length}."
    )


def ignored_length_text(made: int, task: TaskProfile) -> str:
    name = "epochs" if task.epochs else "steps"
    return (
        f"The script ignored the length asked for: it made {made:,} optimizer updates whatever {{{name}}} was. "
        f"Put {{{name}}} where it takes its length, or leave it out."
    )


def with_habits(task: TaskProfile, record: Record, habits: Habits) -> TaskProfile:
    seen = record.observed
    assert seen
    assert habits.series
    step_seconds = max(seen.step_seconds, 1e-6) * habits.layout.rounds / task.steps
    return replace(
        task,
        metric=task.metric if task.mode else habits.series.label,
        mode=task.mode or habits.mode,  # type: ignore[arg-type]
        optimizer=record.optimizer,
        parameters=seen.parameters,
        own_rate=_own_rate(record),
        steps_per_epoch=round(task.steps / task.epochs) if task.epochs else None,
        takes=task.takes if seen.is_replaceable else (),
        has_hidden_matrices=seen.has_hidden_matrices,
        overhead=round(min(100 * task.steps, seen.fixed_seconds / step_seconds)),
        habits=habits,
    )


def with_lengths(task: TaskProfile) -> TaskProfile:
    """A trial is ended at one of the script's evaluations, or where those are too rare, its epochs are thinned."""
    habits = task.habits
    assert habits
    layout, thinning = habits.layout, habits.thinning
    cuts = [round(after * task.steps / layout.rounds) for after in habits.evaluations]
    cuts = [each for each in cuts if 0 < each < 0.9 * task.steps]
    if not layout.is_plain:
        return _unshortened(task)
    if thinning and is_about(task.steps, layout.rounds) and min(cuts, default=task.steps) > _RARE * task.steps:
        shares = (1.1**-power for power in range(2, 60))
        thinned = {thinning.passes * round(share * task.steps / thinning.passes) for share in shares}
        lengths = tuple(sorted(each for each in thinned if 0 < each < task.steps))
        if lengths:
            return replace(task, lengths=lengths)
    task = replace(task, habits=replace(habits, thinning=None), lengths=tuple(cuts))
    return task if cuts else _unshortened(task)


def _unshortened(task: TaskProfile) -> TaskProfile:
    abilities = tuple(each for each in task.abilities if each != Ability.SHORTEN)
    habits = task.habits and replace(task.habits, thinning=None)
    return replace(task, overhead=0, lengths=(), abilities=abilities, habits=habits)


def probe_length(task: TaskProfile) -> int | None:
    """It ends in 7, so that a score printed there is printed at the end of any run. None is one epoch."""
    length = max(task.steps // 27, min(task.steps // 3, 30))
    return (length // 10 * 10 + 7 if length >= 10 else max(1, length)) if task.steps and not task.epochs else None


def nominal_length(task: TaskProfile, probe: Record) -> int:
    """The rounds of a full run that does not stop early. Some scripts make one update more than they are asked to."""
    if task.epochs:
        return probe.steps * task.epochs
    asked = probe_length(task) or 1
    return task.steps if is_about(probe.steps, asked) else round(probe.steps * task.steps / asked)


def stride_of(task: TaskProfile, probe: Record) -> int | None:
    """The least difference between lengths that end with a fresh score. None if the probe does not show it."""
    assert probe.observed
    assert probe.habits
    printed, epoch = probe.observed.printed_after, round(task.steps / task.epochs) if task.epochs else 1
    rounds = probe.habits.layout.rounds
    gaps = [later - earlier for earlier, later in itertools.pairwise(printed)]
    ends_fresh = bool(printed) and printed[-1] >= rounds - 1
    is_in_updates = is_about(rounds, probe_length(task) or rounds)
    if not probe.trained or (ends_fresh and (task.epochs or len(gaps) < 2 or gaps[-1] != gaps[-2])):
        return epoch
    if not gaps or printed[-1] + gaps[-1] < rounds:
        return None
    return max(epoch, gaps[-1] if is_in_updates else round(gaps[-1] * (probe_length(task) or 1) / rounds))


def _last_gap(full_run: Record, task: TaskProfile) -> int:
    assert full_run.observed
    assert task.habits
    gaps = [later - earlier for earlier, later in itertools.pairwise(full_run.observed.printed_after)]
    return max(1, round(max(gaps) * task.steps / task.habits.layout.rounds)) if gaps else task.steps


def _own_rate(record: Record) -> float | None:
    """A short run may end during the warm-up. But the rate that the optimizer was built with may be a mere factor."""
    assert record.observed
    peak, built_with = record.policy.peak, record.observed.rate
    return (built_with if record.role != "full" and peak < built_with < _LONGEST_CLIMB * peak else peak) or None
