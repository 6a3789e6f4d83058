"""Getting to know a script, on made-up records of its runs."""

from dataclasses import replace

import pytest
from toys import PROFILE

import lrbench_tune as lt
from lrbench_tune.planning.plan import Agenda
from lrbench_tune.planning.probe import Survey, own_run
from lrbench_tune.results.facts import GroupPlan, Habits, Layout, SeriesKey
from lrbench_tune.results.profile import Ability
from lrbench_tune.results.record import Observation


def own_record(trial, made, evaluates_after, overhead=300):
    printed = [update for update in range(made + 1) if evaluates_after(update, made)]
    layout = Layout((GroupPlan("adam#0", made, end=made),), made, made)
    habits = Habits(layout, SeriesKey("its output", "val loss"), "min", tuple(filter(None, printed)))
    seen = Observation(10, 0.1, printed[-4:], step_seconds=0.01, fixed_seconds=overhead / 100)
    record = trial.record("completed", steps=made, steps_trained=made, optimizer="adam", observed=seen, habits=habits)
    return replace(record, policy=lt.parse_policy("FIX(k=0.05)"))


def begun(command=(), steps=0, epochs=None, opens_search=False):
    abilities = (Ability.OWN_SCHEDULE, Ability.SHORTEN)
    task = replace(PROFILE, optimizer="", steps=steps, epochs=epochs, abilities=abilities, command=command)
    survey = Survey(task, own_run(0), may_shorten=True, opens_search=opens_search)
    return survey, Agenda(survey.plan(), {}, lambda batch: None)


def surveyed(evaluates_after, placeholder=None, steps=0, epochs=None, updates_a_step=1):
    survey, agenda = begun((placeholder,) if placeholder else (), steps, epochs)
    while not agenda.finished:
        trial = agenda.next_trial()
        made = trial.steps or (steps or 2000) // (epochs if trial.role != "full" else 1)
        agenda.add(own_record(trial, made * updates_a_step, evaluates_after))
    return survey.task


@pytest.mark.parametrize(
    ("evaluates_after", "length", "lengths"),
    [
        (lambda update, made: update == made, {"placeholder": "{steps}", "steps": 2000}, (222, 667)),
        (lambda update, made: update % 250 == 0, {"placeholder": "{steps}", "steps": 2000}, (250, 750)),
        (lambda update, made: update % 20 == 0, {"placeholder": "{steps}", "steps": 2000}, (220, 660)),
        (lambda update, made: update % 500 == 1 and update > 1, {"placeholder": "{steps}", "steps": 2001}, (501, 501)),
        (lambda update, made: update and update % 200 == 0, {"placeholder": "{epochs}", "epochs": 10}, (200, 600)),
        (lambda update, made: update and update % 1000 == 0, {"placeholder": "{epochs}", "epochs": 10}, (1000, 1000)),
        (lambda update, made: update == 2000, {"placeholder": "{steps}", "steps": 2000}, (2000, 2000)),
        (lambda update, made: update % 250 == 0, {}, (250, 750)),
        (lambda update, made: update == made, {}, (2000, 2000)),
    ],
)
def test_short_runs_end_where_the_script_evaluates(evaluates_after, length, lengths):
    task = surveyed(evaluates_after, **length)
    assert (task.length_near(task.steps / 9), task.length_near(task.steps / 3)) == lengths
    assert (task.steps, task.optimizer, task.own_rate, task.metric) == (
        length.get("steps", 2000),
        "adam",
        0.05,
        "val loss",
    )
    assert task.overhead == (300 if task.can(Ability.SHORTEN) else 0)


def test_steps_may_count_the_scripts_own_iterations():
    task = surveyed(lambda update, made: update == made, "{steps}", steps=100, updates_a_step=5)
    assert (task.steps, task.habits.layout.rounds, task.overhead) == (100, 500, 60)


def test_miniatures_start_beside_a_baseline_that_has_gone_well_past_an_evaluation():
    def every_250(update, made):
        return update % 250 == 0

    _, agenda = begun(opens_search=True)
    baseline, started = agenda.next_trial(), []
    for made in (300, 900):
        agenda.glimpse(replace(own_record(baseline, made, every_250, overhead=50), role="partial"))
        started.append([(trial.role, trial.steps) for trial in iter(agenda.next_trial, None)])
    assert started == [[], [("miniature", 250)] * 2]
