"""What plans learn of a script, from made-up records of its runs."""

import math
from dataclasses import replace

import pytest
from toys import PROFILE, remarks_of

import lrbench_tune as lt
from lrbench_tune.display.remarks import remark_text
from lrbench_tune.metrics import TRAINING_LOSS
from lrbench_tune.planning.plan import Agenda
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.policies.composite import highest_rate
from lrbench_tune.policies.fitting import policy_near_rates
from lrbench_tune.results.facts import (
    GroupPlan,
    Layout,
    OptimizerFacts,
    RunLength,
    ScoreFacts,
    ScriptFacts,
    SeriesKey,
    Timing,
)
from lrbench_tune.results.profile import Ability, ScriptProfile


def own_record(trial, made, evaluates_after, length=None, overhead=100, **facts):
    """With a `length`, it is a probe that was ended after `made` updates."""
    printed = tuple(update for update in range(1, made + 1) if evaluates_after(update, length or made))
    score = ScoreFacts(SeriesKey("its output", "val loss"), "min", "", printed, printed[-4:]) if printed else None
    facts = ScriptFacts(
        RunLength(length or made, ""),
        Layout((GroupPlan("adam#0", made, end=made),), made, made),
        OptimizerFacts("adam", 0.1, 10),
        Timing(0.01, overhead / 100),
        score,
        is_whole_run=not length,
        **facts,
    )
    record = trial.record("completed", steps=made, steps_trained=made, optimizer="adam", observed=True, facts=facts)
    return replace(record, policy=lt.parse_policy("FIX(k=0.05)"))


def script(command=(), steps=0, epochs=None):
    abilities = (Ability.OWN_SCHEDULE, Ability.SHORTEN, Ability.SEED)
    names = PROFILE.name, PROFILE.dataset, PROFILE.model
    return ScriptProfile(*names, "", steps, "score", abilities=abilities, command=command, epochs=epochs)


def followed(plan, record_of):
    agenda = Agenda(plan, {}, lambda batch: None)
    while not agenda.finished:
        agenda.add(record_of(agenda.next_trial()))
    return agenda.outcome


def after_a_whole_run(evaluates_after, placeholder=None, steps=0, epochs=None, updates_a_step=1, target=None, **facts):
    def record_of(trial):
        made = trial.steps or (steps or 2000) // (epochs if trial.role != "full" else 1)
        return own_record(trial, made * updates_a_step, evaluates_after, **facts)

    task = script((placeholder,) if placeholder else (), steps, epochs)
    return followed(Search(task=task, budget=5, target=target).with_facts(), record_of).task


def after_a_probe(evaluates_after, made=250, **facts):
    search = Search(task=script(), budget=1, predicts=True)
    return followed(search.with_facts(), lambda trial: own_record(trial, made, evaluates_after, 2000, **facts))


@pytest.mark.parametrize(
    ("evaluates_after", "length", "lengths"),
    [
        (lambda update, made: update == made, {"placeholder": "{steps}", "steps": 2000}, (222, 667)),
        (lambda update, made: update % 250 == 0, {"placeholder": "{steps}", "steps": 2000}, (250, 750)),
        (lambda update, made: update % 20 == 0, {"placeholder": "{steps}", "steps": 2000}, (220, 660)),
        (lambda update, made: update % 500 == 1 and update > 1, {"placeholder": "{steps}", "steps": 2001}, (501, 501)),
        (lambda update, made: update % 200 == 0, {"placeholder": "{epochs}", "epochs": 10}, (200, 600)),
        (lambda update, made: update % 1000 == 0, {"placeholder": "{epochs}", "epochs": 10}, (1000, 1000)),
        (lambda update, made: update == 2000, {"placeholder": "{steps}", "steps": 2000}, (2000, 2000)),
        (lambda update, made: update % 250 == 0, {}, (250, 750)),
        (lambda update, made: update == made, {}, (2000, 2000)),
    ],
)
def test_without_a_training_loss_short_runs_end_where_the_script_evaluates(evaluates_after, length, lengths):
    task = after_a_whole_run(evaluates_after, **length)
    assert (task.length_near(task.steps / 9), task.length_near(task.steps / 3)) == lengths
    assert (task.steps, task.optimizer, task.own_rate) == (length.get("steps", 2000), "adam", 0.05)
    assert (task.metric, task.miniature_metric) == ("val loss", None)
    assert task.overhead == (100 if task.can(Ability.SHORTEN) else 0)


@pytest.mark.parametrize(
    ("every", "options", "scored_by"),
    [
        (250, {}, None),
        (1000, {}, TRAINING_LOSS),
        (1000, {"placeholder": "{epochs}", "epochs": 10}, TRAINING_LOSS),
        (1000, {"loss_problem": "it is a GAN"}, None),
        (1000, {"target": 0.5}, None),
    ],
)
def test_miniatures_go_by_the_training_loss_only_where_no_evaluation_is_in_reach(every, options, scored_by):
    task = after_a_whole_run(lambda update, made: update % every == 0, has_loss=True, **options)
    assert (task.metric, task.miniature_metric) == ("val loss", scored_by)
    assert task.length_near(250) == (250 if scored_by else every)


def test_steps_may_count_the_scripts_own_iterations():
    task = after_a_whole_run(lambda update, made: update == made, "{steps}", steps=100, updates_a_step=5)
    assert (task.steps, task.facts.layout.rounds, task.overhead) == (100, 500, 20)


def test_a_probe_stands_for_the_whole_run_and_is_paid_for():
    search = after_a_probe(lambda update, made: update % 100 == 1, made=101)
    assert (search.task.steps, search.task.facts.layout.groups[0].length, search.history.spent) == (2000, 2000, 201)
    assert search.task.lengths[:4] == (1, 101, 201, 301)


def test_an_evaluation_after_the_first_update_says_nothing_of_when_the_next_comes():
    task = after_a_probe(lambda update, made: update % 500 == 1, has_loss=True).task
    assert (task.metric, task.miniature_metric) == ("val loss", TRAINING_LOSS)


def test_a_script_with_no_score_is_predicted_by_its_training_loss():
    task = after_a_probe(lambda update, made: False, has_loss=True).task
    assert (task.metric, task.goal.mode, task.length_near(240)) == (TRAINING_LOSS, "min", 250)


def test_where_nothing_can_score_a_miniature_there_is_no_signal_and_nothing_more_is_spent():
    search = after_a_probe(lambda update, made: False, has_loss=True, loss_problem="it is a GAN")
    findings = followed(search.after(earlier=()).plan(), lambda trial: pytest.fail(f"{trial} was asked for"))
    assert (findings.prediction.recipe, findings.prediction.has_signal) == ("OWN(x=1)", False)
    assert "it is a GAN" in remarks_of(findings)[0]


def test_a_slow_start_is_warned_of_before_the_miniatures_with_what_would_serve_better():
    assert after_a_probe(lambda update, made: False, has_loss=True).warnings == []
    (remark,) = after_a_probe(lambda update, made: False, has_loss=True, overhead=2000).warnings
    warning = remark_text(remark, "out")
    assert "takes 50% of a run" in warning
    assert "over the budget of 1. `search --budget 3` would serve better" in warning


@pytest.mark.parametrize(("second_seed", "has_signal"), [(100, True), (190, False)])
def test_a_reward_must_lead_by_more_than_the_baselines_seeds_differ(second_seed, has_signal):
    search = after_a_probe(lambda update, made: update % 50 == 0, made=100, loss_problem="it is reinforcement learning")
    search = replace(search, task=replace(search.task, metric="reward", mode="max")).after(earlier=())

    def record_of(trial):
        reward = (105, second_seed)[trial.seed] if trial.own_schedule else 200 - abs(trial.policy.peak - 0.1) * 100
        return trial.record("completed", optimizer="adam", steps_trained=trial.steps, metrics={"reward": reward})

    prediction = followed(search.plan(), record_of).prediction
    assert (prediction.has_signal, prediction.recipe == "OWN(x=1)") == (has_signal, not has_signal)


def test_a_fitted_warm_up_does_not_overstate_the_scripts_rate():
    rates = [3e-4 * min((step + 1) / 30, 1 - (step / 1500) ** 2) for step in range(170)]
    assert highest_rate(policy_near_rates(rates)) == pytest.approx(max(rates), rel=1e-3)


@pytest.mark.parametrize(("loops", "epochs"), [((40, 60), 40), ((2400, 1), None), ((1, 40, 60), 40), ((None, 60), 0)])
def test_a_loop_that_runs_once_does_not_make_epochs_of_the_updates(loops, epochs):
    assert RunLength(2400, "", loops=loops).epochs == epochs


def test_the_more_epochs_a_script_has_the_lower_is_the_peak_that_miniatures_may_recommend():
    def peak(epochs):
        search = after_a_probe(lambda update, made: False, has_loss=True).after(earlier=())

        def record_of(trial):  # a higher rate always looks better
            loss = 2 if trial.own_schedule else 0.1 / trial.policy.peak**0.1
            return trial.record("completed", optimizer="adam", steps_trained=trial.steps, metrics={TRAINING_LOSS: loss})

        findings = followed(replace(search, task=replace(search.task, epochs=epochs)).plan(), record_of)
        return lt.parse_recipe(findings.prediction.recipe).policy.peak

    assert peak(10) > 1.5 * peak(40) > 4 * peak(200)


@pytest.mark.parametrize("rule", ["", "best", "last"])
@pytest.mark.parametrize(
    ("has_stalled", "in_miniature", "is_kept"), [(True, 0.7, True), (True, 0.4, False), (False, 0.7, False)]
)
def test_a_script_that_stops_when_it_stalls_keeps_its_recipe_unless_a_miniature_matches_its_run(
    has_stalled, in_miniature, is_kept, rule
):
    def record_of(trial):
        if trial.role == "miniature":
            loss = 2 if trial.own_schedule else in_miniature * (1 + 0.1 * math.log(trial.policy.peak / 0.3) ** 2)
            return trial.record("completed", optimizer="adam", steps_trained=trial.steps, metrics={"val loss": loss})
        whole = own_record(trial, 2000, lambda update, made: update % 100 == 0, overhead=10)
        score = replace(whole.facts.score, says_it_stops_early=True, ends_after_its_best=has_stalled)
        return replace(whole, role="full", metrics={"val loss": 0.5}, facts=replace(whole.facts, score=score))

    search = followed(Search(task=replace(script(), score=rule), budget=1, predicts=True).with_facts(), record_of)
    findings = followed(search.plan(), record_of)
    assert (findings.prediction.recipe == "OWN(x=1)") == is_kept
    assert any("stops once its score stalls" in each for each in remarks_of(findings)) == is_kept


@pytest.mark.parametrize(("overhead", "finalists"), [(20, 3), (500, 2)])
def test_where_trials_start_slowly_a_finalist_gives_way_to_a_climb_in_miniatures(overhead, finalists):
    roles = []

    def record_of(trial):
        if trial.own_schedule:
            whole = own_record(trial, 2000, lambda update, made: update % 100 == 0, overhead=overhead)
            return replace(whole, metrics={"val loss": 2})
        roles.append(trial.role)
        loss = 1 + 0.1 * math.log(trial.policy.peak / 0.3) ** 2
        return trial.record("completed", optimizer="adam", steps_trained=trial.steps, metrics={"val loss": loss})

    followed(followed(Search(task=script(), budget=6).with_facts(), record_of).plan(), record_of)
    assert roles.count("full") == finalists
    assert roles.count("miniature") >= 4
