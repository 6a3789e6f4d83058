import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toys import follow, same_weights, toy_task, train

import lrbench_tune as lt
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.prefixes import sharing_prefixes


@pytest.mark.usefixtures("two_workers")
@pytest.mark.slow
def test_twelve_policies_that_share_80_percent_cost_3_75_times_less_and_end_the_same():
    task = toy_task(steps=100, eval_every=30)
    policies = [f"0-80%: COSINE(k=0.1, end=0.05); 80%-100%: LINEAR(k=0.0{n:02})" for n in range(1, 13)]
    result = lt.run(task, policies, mopt_every=9, progress=False)

    assert 12 * 100 / result.steps_trained == 3.75
    assert len(result.ranking) == 12
    for entry in result.ranking:
        separate = train(task, entry.policy, mopt_every=9)
        assert (list(entry.records[0].curve), list(entry.records[0].mopt)) == (separate.curve, separate.mopt.points)
    assert same_weights(torch.load(result.weights), train(task, result.best.policy))


@pytest.mark.usefixtures("two_workers")
@pytest.mark.slow
def test_a_prefix_that_diverges_is_trained_once():
    policies = [f"0-20: FIX(k=0.01); 20-40: FIX(k=1e6); 40-60: FIX(k={rate})" for rate in (1, 2)]
    result = lt.run(toy_task(), policies, progress=False, cpus_per_trial=2)
    assert [entry.status for entry in result.ranking] == ["diverged"] * 2
    assert result.steps_trained == train(toy_task(), policies[0]).step


@given(st.lists(st.tuples(st.lists(st.integers(1, 2), min_size=4, max_size=4), st.integers(0, 1)), min_size=1))
def test_a_trial_branches_only_from_its_own_past(cases):
    texts = ("; ".join(f"{10 * n}-{10 * n + 10}: FIX(k={k})" for n, k in enumerate(rates)) for rates, _ in cases)
    asked = [Trial(lt.parse_policy(text), 40, seed) for text, (_, seed) in zip(texts, cases, strict=True)]
    trained, cost = {}, []

    def plan():
        yield asked
        return (yield asked)

    def outcome(trial):
        parent = trained.get(trial.parent)
        start = parent.snapshot_at if parent else 0
        assert bool(parent) == bool(trial.parent)
        assert all(parent.policy.lr(step, 40) == trial.policy.lr(step, 40) for step in range(start))
        assert not parent or parent.seed == trial.seed
        trained[trial.key] = trial
        cost.append((trial.until or 40) - start)
        return {"accuracy": 1}

    records = follow(sharing_prefixes(plan()), outcome).outcome
    assert [(record.policy, record.seed) for record in records] == [(trial.policy, trial.seed) for trial in asked]
    assert sum(cost) == 10 * len({(tuple(rates[:n]), seed) for rates, seed in cases for n in (1, 2, 3, 4)})
