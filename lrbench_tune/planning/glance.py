"""Getting to know a script without a full run of it, for a prediction."""

import itertools
from dataclasses import replace

from lrbench_tune.errors import InputError
from lrbench_tune.planning.plan import Plan
from lrbench_tune.planning.survey import Survey, nominal_length, probe_length, stride_of, with_habits, with_lengths
from lrbench_tune.results.habits import Habits
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.record import Record

_TOO_RARE = (
    "The script gave no score in the first {made:,} updates of {steps:,}, so no miniature of it can be scored. Have it "
    "evaluate more often, or at the end of any length, with {{steps}} in its command; or search with --budget 3."
)


class Glance(Survey):
    """One short run under the script's own rates stands for the full one. Without a placeholder it is ended early."""

    def plan(self) -> Plan[None]:
        given = self._given
        steps = probe_length(given) if given.takes_a_length else 1
        (probe,) = self.records = yield [replace(self._full_run, role="miniature", steps=steps, target=None)]
        assert probe.habits
        habits, length = probe.habits, self._length(probe)
        task = replace(given, steps=given.steps or length)
        if not habits.layout.is_plain and not given.takes_a_length:
            raise InputError("This script's shape is known only from a whole run. Search it with --budget 3 or more.")
        habits = replace(habits, layout=habits.layout.stretched(length / probe.steps))
        if given.takes_a_length:
            self.task = yield from self._with_a_placeholder(task, probe, replace(habits, thinning=None))
        else:
            self.task = yield from self._from_outside(task, probe, habits)

    def _with_a_placeholder(self, task: TaskProfile, probe: Record, habits: Habits) -> Plan[TaskProfile]:
        """A probe too short to show where the script evaluates is followed by one that is ended once it does."""
        stride = stride_of(task, probe)
        if stride is None:
            (probe,) = yield [replace(self._full_run, role="miniature", steps=task.steps // 3, target=None, until=1)]
            self.records.append(probe)
            assert probe.habits
            habits, stride = replace(habits, series=probe.habits.series, mode=probe.habits.mode), _gap(probe.habits)
        if not habits.series or not stride:
            raise InputError(_TOO_RARE.format(made=probe.steps, steps=task.steps))
        return replace(with_habits(task, probe, habits), stride=stride)

    def _from_outside(self, task: TaskProfile, probe: Record, habits: Habits) -> Plan[TaskProfile]:
        rounds, gap, loader = habits.layout.rounds, _gap(habits), habits.thinning
        if loader and loader.batches > rounds:  # the run ends within its first pass
            habits = replace(habits, thinning=None)
        elif loader and loader.batches:
            habits = replace(habits, thinning=loader._replace(passes=max(1, round(rounds / loader.batches))))
        if gap:
            evaluations = tuple(itertools.islice(range(habits.evaluations[0], rounds, gap), 5000))
            habits = replace(habits, evaluations=evaluations)
        if not habits.series and habits.thinning:
            self.task = with_lengths(replace(task, habits=habits))
            length = self.task.length_near(task.steps / 27)
            (probe,) = yield [replace(self._full_run, role="miniature", steps=length, target=None)]
            self.records.append(probe)
            assert probe.habits
            habits = replace(habits, series=probe.habits.series, mode=probe.habits.mode)
        task = with_lengths(with_habits(task, probe, habits)) if habits.series else task
        if not (habits.series and task.can(Ability.SHORTEN)):
            raise InputError(_TOO_RARE.format(made=probe.steps, steps=task.steps))
        return task

    def _length(self, probe: Record) -> int:
        """The rounds of a full run."""
        assert probe.habits
        given, declared = self._given, probe.habits.declared
        if given.takes_a_length:
            return nominal_length(given, probe)
        if given.steps:
            return given.steps
        if not declared:
            raise InputError("A prediction needs the length of a run beforehand. Give its updates with --steps N.")
        self.notes.append(
            f"A run is taken to be {declared.rounds:,} updates, from {declared.evidence}. If not, give --steps."
        )
        return declared.rounds


def _gap(habits: Habits) -> int:
    """Between evaluations. A first one that comes after an update or two belongs to step 0."""
    evaluations = habits.evaluations
    return evaluations[-1] - (evaluations[-2] if len(evaluations) > 1 else 0) if evaluations else 0
