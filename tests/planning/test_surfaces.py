"""The search on made-up and recorded surfaces, without training."""

import math
import statistics
from dataclasses import replace
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from surfaces import RECORDED, Recorded, bowl, optimizer_and_timescale
from toys import PROFILE, follow, remarks_of

import lrbench_tune as lt
from lrbench_tune.planning.plan import Agenda, Trial
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.search.levers import LEVERS, chosen_levers
from lrbench_tune.results.profile import Ability, ScriptProfile

TASK = replace(PROFILE, metric="loss")
MANY_EPOCHS = {"steps_per_epoch": 45, "batch_size": 8, "parameters": 10_000}
SALTS = range(12)


def searched(outcome, task=TASK, budget=6, **options):
    """Every record, and the winner's."""
    records = list(follow(Search(task=task, budget=budget, **options).plan(), outcome, task.optimizer).records.values())
    return records, lt.Result("search", task, task.metric, "out", tuple(records)).best.records[0]


def miss(record, best):
    return abs(math.log2(record.policy.peak / best))


def test_noise_hardly_moves_the_winner():
    misses = [miss(searched(bowl(best=0.2, noise=0.02, salt=salt))[1], 0.2) for salt in SALTS]
    assert (statistics.fmean(misses) < 0.45, max(misses) < 1) == (True, True)


@pytest.mark.parametrize("drift", [-0.6, 0.3])
def test_a_drifting_peak_is_followed_under_noise(drift):
    misses = [miss(searched(bowl(drift=drift, depth=0.1, noise=0.01, salt=salt))[1], 0.05) for salt in SALTS]
    assert statistics.fmean(misses) < 0.35


@pytest.mark.parametrize("cliff", [0.02, 0.05, 0.11, 0.3])
def test_finalists_keep_a_factor_of_two_from_a_cliff_that_was_seen(cliff):
    records, winner = searched(bowl(best=3, cliff=cliff))
    seen = min(record.policy.peak for record in records if record.role == "miniature" and not record.trained)
    assert cliff / 8 < winner.policy.peak
    assert all(
        record.policy.peak <= seen / 2 for record in records if record.role == "full" and "WSD" in str(record.policy)
    )


@pytest.mark.parametrize(("best", "says_so"), [(0.001, False), (1, True)])
def test_a_search_says_when_its_highest_rate_did_best(best, says_so):
    task = replace(TASK, own_rate=0.001, overhead=5 * TASK.steps)  # too slow to start for miniatures
    notes = remarks_of(follow(Search(task=task, budget=4).plan(), bowl(best=best), task.optimizer).outcome)
    assert any("highest did best" in note for note in notes) == says_so


def test_a_collapse_is_a_cliff_too_though_the_loss_stays_finite():
    records, winner = searched(bowl(best=3, depth=0.005, extra=lambda trial: 2 * (trial.policy.peak > 0.1)))
    assert (
        winner.policy.peak <= min(r.policy.peak for r in records if r.role == "miniature" and r.policy.peak > 0.1) / 2
    )


def overfitting(trial):
    """Long runs get worse, unless their decay has a timescale near 6."""
    excess = max(0, math.log(trial.steps / 200))
    return 0.6 * excess * min(1, abs(math.log((optimizer_and_timescale(trial)[1] + 0.01) / 6)) / 2)


def test_a_task_that_overfits_gets_a_strong_decay():
    records, winner = searched(bowl(extra=overfitting), replace(TASK, **MANY_EPOCHS), vary=LEVERS[:2])
    assert 3.5 < optimizer_and_timescale(winner)[1] < 9
    assert {optimizer_and_timescale(record)[0] for record in records} == {"momentum"}


def test_decay_is_tried_in_full_though_miniatures_show_no_need():
    def late(trial):
        return 0.1 * (trial.role == "full" and not optimizer_and_timescale(trial)[1])

    assert optimizer_and_timescale(searched(bowl(extra=late), vary=LEVERS)[1])[1] > 0


@pytest.mark.parametrize("best", ["adamw", "muon", "adamw-schedule-free"])
def test_the_best_optimizer_wins_near_its_own_peak(best):
    def outcome(trial, peak):
        name, timescale = optimizer_and_timescale(trial, "adamw")
        own_peak = peak * (2 if name == "muon" else 1)
        return bowl(best=own_peak, extra=lambda _: 0.1 * (name != best) + 0.01 * timescale)(trial)

    task, peaks = replace(TASK, optimizer="adamw"), (0.001, 0.002, 0.005, 0.01, 0.02)
    winners = [searched(partial(outcome, peak=p), task, vary=LEVERS, baseline="FIX(k=0.0005)")[1] for p in peaks]
    assert sum(optimizer_and_timescale(each)[0] == best for each in winners) >= 4
    assert statistics.median(math.log(each.metrics["loss"]) for each in winners) < 0.025  # what 0.7 octaves cost


@pytest.mark.parametrize(("steps", "budget"), [(90, 6), (900, 2), (900, 6), (900, 20)])
def test_every_optimizer_is_either_searched_or_named_as_left_out(steps, budget):
    task = replace(TASK, optimizer="adamw", steps=steps)
    search = follow(Search(task=task, budget=budget, vary=LEVERS).plan(), bowl(), task.optimizer)
    tried = {optimizer_and_timescale(record, "adamw")[0] for record in search.records.values()}
    named = " ".join(note for note in remarks_of(search.outcome) if "for want of budget" in note)
    titles = {"adamw": "AdamW", "muon": "Muon", "adamw-schedule-free": "Schedule-Free"}
    assert {name for name, title in titles.items() if title in named} == titles.keys() - tried


def test_a_flat_surface_with_noise_leads_to_no_extreme():
    assert all(miss(searched(bowl(depth=0, noise=0.01, salt=salt))[1], 0.05) < 5.5 for salt in SALTS)


def test_a_budget_of_two_tries_one_rate_near_the_baseline():
    records, _ = searched(bowl(best=0.01), budget=2, baseline="FIX(k=0.01)")
    assert [(record.role, miss(record, 0.01) < 1.6) for record in records] == [("full", True)] * 2


def test_a_budget_of_two_predicts_a_whole_recipe_and_does_not_guess_one():
    agenda = follow(Search(task=TASK, budget=2, baseline="FIX(k=0.002)", vary=LEVERS).plan(), bowl())
    records = tuple(agenda.records.values())
    assert [str(record.policy) for record in records if record.role == "full"] == ["FIX(k=0.002)"]
    assert sum(record.steps for record in records) <= 2 * TASK.steps
    assert miss(lt.Result("search", TASK, "loss", "out", records, agenda.outcome).recommended, 0.05) < 1


@pytest.mark.parametrize(("own", "steps", "is_held"), [(0.005, 900, True), (0.003, 900, False), (0.005, 9000, False)])
def test_very_short_miniatures_do_not_overrule_a_tuned_rate(own, steps, is_held):
    task = replace(TASK, optimizer="adamw", steps=steps)
    search = Search(task=task, budget=0.5, predicts=True, baseline=f"WSD(k={own}, warmup=10%, decay=40%)")
    prediction = follow(search.plan(), bowl(best=0.04), "adamw").outcome.prediction
    assert (lt.parse_recipe(prediction.recipe).policy.peak < 2 * own) == is_held


def test_embeddings_get_a_rate_of_their_own_on_request():
    def winner(vary):
        gains = bowl(
            extra=lambda trial: -0.1 * ("muon" in str(trial.optimizer)) - 0.1 * ("embed" in str(trial.optimizer))
        )
        return searched(gains, replace(TASK, optimizer="adamw", has_embeddings=True), vary=chosen_levers(vary))[1]

    assert ["embedding_rate=4" in winner(vary).optimizer for vary in ("all", "all, embeddings")] == [False, True]


@settings(max_examples=40)
@given(st.integers(0, 3000), st.sampled_from([1, 100, 450, 900]), st.floats(2, 14), st.sampled_from([None, 0.5]))
def test_start_up_counts_and_only_lengths_that_the_task_allows_are_trained(overhead, stride, budget, target):
    task = replace(ScriptProfile(**vars(TASK)), overhead=overhead, stride=stride, abilities=(Ability.SHORTEN,))
    records = follow(Search(task=task, budget=budget, target=target).plan(), bowl()).records.values()
    assert sum(record.steps_trained + overhead for record in records) <= budget * (900 + overhead)
    assert all((900 - record.steps) % stride == 0 and record.seed == 0 for record in records)
    assert target or all(record.steps >= min(900, overhead) - stride / 2 for record in records)


@pytest.mark.parametrize("vary", [LEVERS[:1], LEVERS])
@pytest.mark.parametrize("baseline", [None, "FIX(k=0.01)"])
def test_with_enough_workers_it_takes_under_two_runs(vary, baseline):
    waits = []
    plan = Search(task=TASK, budget=6, vary=vary, baseline=baseline).plan()
    agenda = Agenda(plan, {}, lambda batch: waits.append(max(trial.steps for trial in batch)))
    while not agenda.finished:
        for trial in reversed(list(iter(agenda.next_trial, None))):
            agenda.add(trial.record("completed", metrics=bowl()(trial), steps_trained=trial.steps))
    assert sum(waits) <= 1.9 * 900


@pytest.mark.parametrize("name", RECORDED)
def test_on_recorded_surfaces_it_gains_most_of_what_the_grid_does(name):
    def share(salt):
        surface = Recorded(name, salt)
        task = surface.profile
        _, winner = searched(surface, task, vary=LEVERS, baseline=surface.usual)
        usual, found = (
            surface.true_metrics(t)[task.metric] for t in (Trial(lt.parse_policy(surface.usual), task.steps), winner)
        )
        return (found - usual) / (surface.best_known() - usual)

    assert statistics.fmean(map(share, range(6))) > (0.7 if name == "overfit" else 0.8 if name == "fashion" else 0.95)


def test_the_baselines_result_is_the_target_and_the_saving_is_stated():
    def outcome(trial):
        loss = bowl()(trial)["loss"]
        is_hit = trial.target is not None and loss <= trial.target and not trial.until
        return {"loss": loss} | ({"steps_to_target": trial.steps} if is_hit else {})

    agenda = follow(Search(task=TASK, budget=6, baseline="FIX(k=0.0125)", matches_baseline=True).plan(), outcome)
    records, found = tuple(agenda.records.values()), agenda.outcome
    result = lt.Result("search", TASK, "steps_to_target", "out", records, found, found.target, records[0].policy)
    assert found.target == pytest.approx(math.exp(0.2))
    assert math.exp(-1) <= result.saving.steps < 0.45


def test_a_loss_that_falls_to_nothing_does_not_mislead():
    def descent(trial):
        left = math.prod(1 - trial.policy.lr(step, trial.steps) for step in range(trial.steps))
        return {"loss": abs(left)}

    _, winner = searched(descent, replace(TASK, optimizer="sgd", steps=27))
    assert winner.metrics["loss"] < 1e-9


def test_a_race_spends_no_more_on_evaluation_than_on_training():
    task, asked = replace(TASK, validation_size=9000, batch_size=100), []  # an evaluation costs 30 steps

    def outcome(trial):
        asked.append(trial)
        return {"loss": 1 + math.log(trial.policy.peak / 0.05) ** 2}

    follow(Search(task=task, budget=6, target=0.5).plan(), outcome)
    counts = {trial.steps: math.ceil(trial.steps / trial.eval_every) for trial in asked if trial.role == "race"}
    assert (counts[33], counts[900]) == (1, 10)


def test_without_miniatures_the_winner_still_gets_a_worse_rate_on_each_side():
    records, winner = searched(bowl(best=0.02), replace(TASK, own_rate=0.001, overhead=5 * TASK.steps), budget=4)
    assert min(r.policy.peak for r in records) < winner.policy.peak < max(r.policy.peak for r in records)
