import math
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import PROFILE, follow, toy_task, train

import lrbench_tune as lt
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.search.levers import LEVERS
from lrbench_tune.results.ranking import rank_records


def raced(needed, steps, budget):
    """A run reaches the target at its very end, if it has the needed steps. Returns every trial."""
    trials = []

    def outcome(trial):
        trials.append(trial)
        reached = trial.role == "race" and trial.steps >= needed and not trial.until
        metrics = {"accuracy": 1 / (2 + abs(trial.policy.peak - 0.05)), "loss": 1}
        return metrics | ({"steps_to_target": trial.steps} if reached else {})

    records = follow(Search(task=replace(PROFILE, steps=steps), budget=budget, target=0.9).plan(), outcome).records
    return trials, list(records.values())


@pytest.mark.parametrize("needed", [10, 100, 700])
def test_the_length_is_part_of_the_search(needed):
    trials, records = raced(needed, steps=5000, budget=6)
    assert needed <= min(r.metrics.get("steps_to_target", 5000) for r in records) <= 1.2 * needed
    *_, last_new = (trial for trial in trials if trial.seed == 0)
    assert last_new.steps <= 1.2 * needed


def test_a_trial_stops_once_it_cannot_be_the_fastest():
    trials, _ = raced(10, steps=5400, budget=6)
    first, _, *later = (trial for trial in trials if trial.role == "race" and trial.seed == 0)
    assert (first.steps, first.until, later[0].steps, later[0].until) == (200, None, 200, 199)
    assert all((trial.until or trial.steps) < 200 for trial in later)


@pytest.mark.parametrize(("slow_seeds", "seeds", "steps"), [({1, 2}, 3, 400), ({2, 3}, 3, 400), ({2}, 4, 100)])
def test_the_winner_reaches_the_target_on_three_seeds_in_four(slow_seeds, seeds, steps):
    def outcome(trial):
        needed = 400 if trial.seed in slow_seeds else 100
        reached = trial.role == "race" and trial.steps >= needed and not trial.until
        return {"accuracy": 1 / (2 + abs(trial.policy.peak - 0.05))} | (
            {"steps_to_target": trial.steps} if reached else {}
        )

    records = follow(Search(task=replace(PROFILE, steps=5000), budget=6, target=0.9).plan(), outcome).records
    best = rank_records(records.values(), "steps_to_target")[0]
    assert best.seeds == list(range(seeds))
    assert steps <= best.steps <= 1.1 * steps


@pytest.mark.parametrize("drift", [-1, 1])
def test_the_peak_follows_the_loss_as_the_runs_grow(drift):
    def outcome(trial):
        best_peak = 0.05 * (2.5**drift if trial.steps > 200 else 1)
        loss = 1 + abs(math.log(trial.policy.peak / best_peak))
        reached = trial.role == "race" and trial.steps >= 1000 and not trial.until
        return {"accuracy": 0.9 / loss, "loss": loss} | ({"steps_to_target": trial.steps} if reached else {})

    records = follow(Search(task=replace(PROFILE, steps=5400), budget=6, target=0.9).plan(), outcome).records
    best = rank_records(records.values(), "steps_to_target")[0]
    assert best.policy.peak == pytest.approx(0.05 * 2.5**drift, rel=0.2)


def test_near_a_peak_that_diverged_it_holds_the_peak_for_longer_instead():
    def outcome(trial):  # more rate is better, up to a cliff
        if trial.policy.peak > 0.15:
            return {}
        total = sum(trial.policy.lr(step, trial.steps) for step in range(trial.steps))
        reached = trial.role == "race" and total >= 50 and not trial.until
        metrics = {"accuracy": total / (total + 10), "loss": 1 / total}
        return metrics | ({"steps_to_target": trial.steps} if reached else {})

    records = follow(Search(task=replace(PROFILE, steps=5400), budget=6, target=0.9).plan(), outcome).records.values()
    best = rank_records(records, "steps_to_target")[0]
    lowest_diverged = min(r.policy.peak for r in records if r.role == "race" and r.status == "diverged")
    assert type(best.policy).__name__ == "WSD"
    assert best.policy.peak <= lowest_diverged / 2


def test_a_length_that_failed_is_tried_again_with_a_better_leader():
    def outcome(trial):  # the best peak shows only in runs of over 400 steps
        best_peak = 0.05 if trial.steps <= 400 else 0.2
        needed = 300 if trial.policy.peak > 0.1 else 790
        reached = trial.role == "race" and trial.steps >= needed and not trial.until
        loss = 1 + abs(math.log(trial.policy.peak / best_peak))
        return {"accuracy": 0.9 / loss, "loss": loss} | ({"steps_to_target": trial.steps} if reached else {})

    records = follow(Search(task=replace(PROFILE, steps=5400), budget=8, target=0.9).plan(), outcome).records.values()
    assert rank_records(records, "steps_to_target")[0].steps <= 400


def test_a_race_varies_the_optimizer_and_its_decay():
    def outcome(trial):
        optimizer = str(trial.optimizer or "")
        needed = (600 if optimizer.startswith("adamw") else 1600) / (2 if "weight_decay" in optimizer else 1)
        reached = trial.role == "race" and trial.steps >= needed and not trial.until
        loss = (needed / trial.steps) ** 0.3 * (1 + 0.1 * math.log(trial.policy.peak / 0.02) ** 2)
        return {"accuracy": 1 - loss / 10, "loss": loss} | ({"steps_to_target": trial.steps} if reached else {})

    search = Search(task=replace(PROFILE, steps=5400, takes=("adamw",)), budget=8, target=0.9, vary=LEVERS)
    assert rank_records(follow(search.plan(), outcome).records.values(), "steps_to_target")[0].steps <= 330


def test_a_race_keeps_to_its_space_near_a_peak_that_diverged():
    def outcome(trial):
        reached = trial.role == "race" and trial.steps >= 1000 and not trial.until
        metrics = {"accuracy": trial.policy.peak, "loss": 1 - trial.policy.peak}
        return {} if trial.policy.peak > 0.15 else metrics | ({"steps_to_target": trial.steps} if reached else {})

    limits = {"functions": ["COSINE"], "lr_range": (0.001, 1), "warmup": False}
    search = Search(task=replace(PROFILE, steps=5400), budget=6, target=0.9, limits=limits)
    races = [record for record in follow(search.plan(), outcome).records.values() if record.role == "race"]
    assert any(record.status == "diverged" for record in races)
    assert {type(record.policy).__name__ for record in races} == {"COSINE"}


@settings(max_examples=60)
@given(st.floats(0, 1), st.integers(1, 3000), st.floats(1, 12))
def test_a_reachable_target_is_reached_within_the_budget(share, steps, budget):
    _, records = raced(share * steps, steps, budget)
    assert sum(record.steps_trained for record in records) <= budget * steps
    assert any("steps_to_target" in record.metrics for record in records)


@pytest.mark.slow
@pytest.mark.usefixtures("one_worker")
def test_the_fastest_policy_replays_and_optimizers_are_a_dimension():
    task = toy_task(steps=270)
    result = lt.search(task, target=0.85, baseline="FIX(k=0.003)", optimizers=["sgd", "adam"], progress=False)

    best = result.best
    assert {entry.optimizer for entry in result.ranking} == {"sgd", "adam", "momentum"}
    assert best.metrics["steps_to_target"] < result.baseline.metrics["steps_to_target"] / 2
    replay = train(task, best.policy, steps=best.steps, optimizer=best.optimizer, eval_every=1)
    assert replay.curve[int(best.records[0].metrics["steps_to_target"]) - 1]["accuracy"] >= 0.85
    assert lt.Database().rank() == [], "races are not full runs"
