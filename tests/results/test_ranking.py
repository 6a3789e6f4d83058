import pytest
from toys import record

from lrbench_tune import InputError, Metric
from lrbench_tune.display.wording import entry_text
from lrbench_tune.results.ranking import rank_records


def seeds(policy, *accuracies):
    return [record(policy, seed, accuracy=value, loss=1 - value) for seed, value in enumerate(accuracies)]


def standings(entries):
    return [(entry.policy.k, entry.rank, entry.tied) for entry in entries]


@pytest.mark.parametrize("by", ["accuracy", "loss"])
def test_means_spreads_and_ties(by):
    records = [
        *seeds("FIX(1)", 0.70, 0.71, 0.72),
        *seeds("FIX(2)", 0.90, 0.91, 0.92),
        *seeds("FIX(3)", 0.89, 0.9, 0.91),
    ]
    entries = rank_records(records, by)
    assert standings(entries) == [(2, 1, True), (3, 1, True), (1, 3, False)]
    assert (entries[0].metrics["accuracy"], entries[0].spread["accuracy"]) == pytest.approx((0.91, 0.01))


def test_with_one_seed_the_validation_size_sets_the_noise():
    records = [*seeds("FIX(1)", 0.91), *seeds("FIX(2)", 0.90)]
    assert [e.rank for e in rank_records(records, "accuracy", examples=100)] == [1, 1]
    assert [e.rank for e in rank_records(records, "accuracy", examples=100_000)] == [1, 2]


def test_a_policy_that_diverged_on_any_seed_never_wins():
    records = [*seeds("FIX(1)", 0.99), record("FIX(1)", 1, "diverged"), *seeds("FIX(2)", 0.5)]
    entries = rank_records(records, "accuracy")
    assert standings(entries) == [(2, 1, False), (1, None, False)]
    assert entries[1].status == "diverged"


def test_the_same_seed_twice_counts_once():
    (entry,) = rank_records(seeds("FIX(1)", 0.9) * 2, "accuracy")
    assert (entry.seeds, entry.spread) == ([0], {})


def test_an_unknown_metric_is_explained():
    with pytest.raises(InputError, match="Did you mean accuracy"):
        rank_records(seeds("FIX(1)", 0.9), "acuracy")


def test_two_equal_seeds_are_no_proof_that_there_is_no_noise():
    records = [*seeds("FIX(1)", 176 / 180, 176 / 180), *seeds("FIX(2)", 174 / 180, 174 / 180)]
    assert [entry.rank for entry in rank_records(records, "accuracy", examples=180)] == [1, 1]


@pytest.mark.parametrize(
    ("hits", "mean", "text"),
    [
        ((300, 500), 400, "400 ± 140"),
        ((300, 300, 500, None), 500, "500 ± 280 (3 of 4 seeds)"),
        ((300, 300, None), None, "– (2 of 3 seeds)"),
        ((None, None), None, "–"),
    ],
)
def test_one_seed_in_four_may_miss_the_target_and_counts_as_the_whole_run(hits, mean, text):
    records = [
        record("FIX(1)", seed, steps=900, loss=1, **({"steps_to_target": step} if step else {}))
        for seed, step in enumerate(hits)
    ]
    (entry,) = rank_records(records, "steps_to_target")
    assert (entry.metrics.get("steps_to_target"), entry.rank) == (mean, mean and 1)
    assert entry_text(Metric("loss"), entry, "steps_to_target") == text
