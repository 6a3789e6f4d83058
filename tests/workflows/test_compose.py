from dataclasses import replace

import pytest
import torch
from toys import PROFILE, follow, remarks_of, same_weights, toy_task, train

import lrbench_tune as lt
from lrbench_tune.planning.plans.compose import Compose
from lrbench_tune.policies.sampling import FAMILIES, functions_in


@pytest.mark.usefixtures("one_worker")
@pytest.mark.slow
def test_both_ways_give_policies_that_replay():
    task = toy_task(steps=200)
    result = lt.compose(task, seed=1, progress=False)

    branched, on_plateau = (lt.parse_policy(note.partition(": ")[2]) for note in result.findings.notes)
    assert len(branched.stages) == 4
    assert len(on_plateau.stages) > 2
    for policy in (branched, on_plateau):
        (entry,) = (entry for entry in result.ranking if entry.policy == policy)
        assert entry.metrics["loss"] == train(task, policy, seed=1).metrics["loss"]
    assert same_weights(torch.load(result.weights), train(task, result.best.policy, seed=1))
    assert {record.steps_trained for record in result.records if record.role == "partial"} == {50 + 13}


@pytest.mark.parametrize("function", functions_in(*FAMILIES))
def test_one_function_gives_a_homogeneous_policy_and_branches_are_cooled_down(function):
    workflow = Compose(task=PROFILE, method="branch", functions=[function], stages=3)
    agenda = follow(workflow.plan(), lambda trial: {"accuracy": 1 / (1 + abs(trial.policy.peak - 0.03))})
    for record in agenda.records.values():
        record.policy.check(record.steps)
        if record.role == "full":
            assert {type(stage.policy).__name__ for stage in record.policy.stages} == {function}
        elif record.role == "partial":
            assert record.policy.lr(record.steps - 1, record.steps) < record.policy.peak / 50


@pytest.mark.parametrize(("cost_of_a_high_rate", "chosen"), [(0.001, 0.0632), (1, 0.0158)])
def test_a_tie_between_branches_goes_to_the_higher_rate(cost_of_a_high_rate, chosen):
    def outcome(trial):
        rate = trial.policy.lr(0, trial.steps)
        return {"accuracy": 0.9 - (abs(rate - 0.03) if trial.role == "range-test" else cost_of_a_high_rate * rate)}

    workflow = Compose(task=replace(PROFILE, validation_size=6000), method="branch", functions=["FIX"], stages=2)
    assert remarks_of(follow(workflow.plan(), outcome).outcome)[0].startswith(f"By branching: 0-450: FIX(k={chosen})")


def test_a_slow_start_changes_nothing_that_is_composed():
    def composed(overhead):
        workflow = Compose(task=replace(PROFILE, overhead=overhead), method="plateau", functions=["FIX"], stages=4)
        agenda = follow(workflow.plan(), lambda trial: {"accuracy": 1 / (1 + abs(trial.policy.peak - 0.3))})
        return [str(record.policy) for record in agenda.records.values() if record.role == "full"]

    assert composed(0) == composed(PROFILE.steps) == composed(100 * PROFILE.steps) == ["FIX(k=0.316)"]
