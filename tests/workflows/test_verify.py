import pytest
from toys import PROFILE, follow, toy_task

import lrbench_tune as lt
from lrbench_tune.planning.plans.verify import Verify


@pytest.mark.slow
@pytest.mark.usefixtures("one_worker")
def test_an_empty_database_leads_to_phase_3_which_fills_it_for_phase_2():
    task = toy_task(steps=120)
    searched = lt.verify(task, "FIX(k=0.00001)", target=0.8, progress=False)
    verdict, (advice,) = searched.findings.verdict, searched.findings.mopt
    assert (verdict.phase, verdict.verified, verdict.replacement) == (3, False, str(searched.best.policy))
    assert "missed the target" in verdict.reason
    assert searched.best.metrics["accuracy"] >= 0.8
    assert advice.far_off[0].factor > 3
    assert lt.parse_policy(advice.suggestion) in [entry.policy for entry in searched.ranking]
    assert lt.load_result(searched.out).findings == searched.findings

    recommended = [each.policy for each in lt.recommend(task)]
    assert recommended[0] == searched.best.policy
    stored = lt.verify(task, "FIX(k=0.00001)", target=0.8, progress=False)
    assert (stored.findings.verdict.phase, stored.best.policy, stored.succeeded) == (2, searched.best.policy, True)
    assert {record.policy for record in stored.records} == {stored.baseline.policy, *recommended}


def verdict_when(accuracies, compare=False):
    def outcome(trial):
        accuracy = accuracies.get(str(trial.policy), 0.1)
        return {"accuracy": accuracy, "loss": 1 - accuracy} | ({"steps_to_target": 90} if accuracy >= 0.9 else {})

    workflow = Verify(task=PROFILE, baseline="FIX(k=1)", target=0.9, stored=["FIX(k=2)"], compare=compare, budget=4)
    agenda = follow(workflow.plan(), outcome)
    verdict = agenda.outcome.verdict
    return verdict.phase, verdict.verified, verdict.replacement, len(agenda.records)


def test_a_policy_that_meets_the_target_costs_one_run():
    assert verdict_when({"FIX(k=1)": 0.91, "FIX(k=2)": 0.99}) == (1, True, None, 1)


def test_compare_replaces_it_only_with_a_better_one():
    assert verdict_when({"FIX(k=1)": 0.91, "FIX(k=2)": 0.99}, compare=True) == (2, False, "FIX(k=2)", 2)
    assert verdict_when({"FIX(k=1)": 0.95, "FIX(k=2)": 0.92}, compare=True) == (1, True, None, 2)


def test_a_better_policy_that_misses_the_target_is_no_replacement():
    assert verdict_when({"FIX(k=1)": 0.5, "FIX(k=2)": 0.8})[:3] == (3, False, None)
