import math
import os
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboardX.proto.event_pb2 import Event
from toys import PROFILE, follow, same_weights, toy_task, train

import lrbench_tune as lt
from lrbench_tune.planning.plans.search import Search


def hill(best_peak, cliff=math.inf):
    def outcome(trial):
        miss = abs(math.log(trial.policy.peak / best_peak))
        return {} if trial.policy.peak > cliff else {"accuracy": 1 / (1 + miss), "loss": miss}

    return outcome


@settings(max_examples=60)
@given(
    budget=st.floats(3, 25),
    steps=st.integers(1, 5000),
    peak=st.floats(-6, 2).map(lambda power: 10**power),
    cliff=st.sampled_from([0, 1e-2, math.inf]),
    optimizers=st.sampled_from([[None], ["sgd", "adam"]]),
)
def test_the_budget_is_never_exceeded(budget, steps, peak, cliff, optimizers):
    search = Search(task=replace(PROFILE, steps=steps), budget=budget, baseline="FIX(k=0.01)", optimizers=optimizers)
    records = follow(search.plan(), hill(peak, cliff)).records.values()
    assert sum(record.steps_trained for record in records) <= budget * steps
    assert sum(record.role == "full" for record in records) >= 1 + len(optimizers)


@pytest.mark.parametrize("peak", [1e-4, 0.02, 3])
def test_it_finds_a_peak_far_from_the_usual(peak):
    records = follow(Search(task=PROFILE, budget=6).plan(), hill(peak)).records.values()
    best = max((record for record in records if record.role == "full"), key=lambda r: r.metrics["accuracy"])
    assert peak / 1.5 < best.policy.peak < peak * 1.5


def test_a_space_limits_functions_and_peaks():
    limits = {"functions": ["TRI", "SIN2"], "lr_range": (0.001, 0.01), "warmup": False}
    records = follow(Search(task=PROFILE, budget=8, limits=limits).plan(), hill(1)).records.values()
    proposed = [record.policy for record in records if record.role != "range-test"]
    assert {type(policy).__name__ for policy in proposed} <= {"TRI", "SIN2"}
    assert max(policy.peak for policy in proposed) == 0.01


def test_a_schedule_free_optimizer_starts_from_shapes_that_do_not_decay():
    search = Search(task=PROFILE, budget=12, optimizers=[None, "sgd-schedule-free"])
    finalists = [record for record in follow(search.plan(), hill(0.3)).records.values() if record.role == "full"]
    first = {record.optimizer: record.policy for record in reversed(finalists)}
    ends = {name: policy.lr(PROFILE.steps - 1, PROFILE.steps) / policy.peak for name, policy in first.items()}
    assert ends == pytest.approx({"momentum": 0, "sgd-schedule-free": 1}, abs=0.01)


def searched(outcome, budget):
    records = follow(Search(task=replace(PROFILE, validation_size=10_000), budget=budget).plan(), outcome).records
    return [record for record in records.values() if record.role == "full"]


@pytest.mark.parametrize("power", [-1, 0.5])
def test_it_follows_a_best_peak_that_moves_with_the_length(power):
    finalists = searched(lambda trial: hill(0.01 * (trial.steps / PROFILE.steps) ** power)(trial), budget=6)
    assert min(abs(math.log(record.policy.peak / 0.01)) for record in finalists) < math.log(2) / 2


def test_repeats_go_to_close_finalists_only():
    finalists = {}

    def flat(trial):
        return {"accuracy": 0.9 + 0.001 * hill(0.1)(trial)["accuracy"], "loss": hill(0.1)(trial)["loss"]}

    def one_stands_out(trial):
        first_finalist = finalists.setdefault(trial.steps, trial.policy)
        return hill(0.1)(trial) | {"accuracy": 0.9 if trial.policy == first_finalist else 0.5}

    repeated = Counter(record.policy for record in searched(flat, budget=20) if record.seed)
    assert 2 <= len(repeated) <= 3
    assert not any(record.seed for record in searched(one_stands_out, budget=20))


def test_a_flat_metric_leads_to_no_extreme_rate():
    assert all(0.001 < record.policy.peak < 1 for record in searched(lambda trial: {"accuracy": 0.1}, budget=6))


def test_the_loss_settles_close_calls_between_miniatures():
    def outcome(trial):  # accuracy creeps up with the peak, well within the noise
        creep = 1e-4 * math.log(trial.policy.peak) if trial.role == "miniature" else 0
        return {"accuracy": 0.8 + creep, "loss": hill(0.02)(trial)["loss"]}

    peaks = [record.policy.peak for record in searched(outcome, budget=6)]
    assert min(abs(math.log(peak / 0.02)) for peak in peaks) < math.log(1.3)
    assert peaks[0] < 0.03


def logged_rates(out):
    """The steps and rates in the run's TensorBoard files, whose records are a length, an event and checksums."""
    for file in Path(out).rglob("events.out.tfevents.*"):
        content = file.read_bytes()
        while content:
            length = int.from_bytes(content[:8], "little")
            event, content = Event.FromString(content[12 : 12 + length]), content[16 + length :]
            yield from ((event.step, value.simple_value) for value in event.summary.value if value.tag == "ray/tune/lr")


@pytest.mark.usefixtures("two_workers")
@pytest.mark.slow
def test_search_end_to_end(tmp_path):
    data, driver = toy_task().train, os.getpid()

    def load():
        (tmp_path / f"loaded-by-{os.getpid()}").touch()
        for _ in range(600 if os.getpid() != driver else 0):  # or the first worker might finish alone
            if len(list(tmp_path.glob("loaded-by-*"))) < 3:
                time.sleep(0.1)
        return data

    task = toy_task(steps=180, train=load)
    result = lt.search(task, budget=6, baseline="FIX(k=0.0001)", seed=3, out="runs/a", progress=False)

    assert len(list(tmp_path.glob("loaded-by-*"))) == 3, "the driver and two workers, kept between rungs"
    assert 5 * 180 < result.steps_trained <= 6 * 180
    assert {record.role for record in result.records} - {"partial"} == {"miniature", "full"}
    assert {entry.steps for entry in result.ranking} == {180}
    assert all(("test_accuracy" in record.metrics) == (record.role == "full") for record in result.records)
    assert result.best.metrics["accuracy"] == max(entry.metrics["accuracy"] for entry in result.ranking)
    assert result.gain("test_accuracy").value > 0.1
    assert same_weights(torch.load(result.weights), train(task, result.best.policy, seed=3))
    assert lt.load_result("runs/a").to_dict() == result.to_dict()
    assert lt.rank("runs/a", top=1) == [result.best]
    assert not Path("runs/a/weights").exists()
    assert f"<code>{result.best.policy}</code>" in Path(result.report).read_text()
    assert (180, pytest.approx(0.0001)) in logged_rates("runs/a")
    with pytest.raises(lt.InputError, match="never overwritten"):
        lt.run(task, ["FIX(k=1)"], out="runs/a")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 1.5, "baseline": "FIX(k=1)"}, "from 2 to.*--predict"),
        ({"time": "soon"}, "such as 90s"),
        ({"predict": True, "target": 0.9}, "cannot be predicted"),
        ({"budget": math.nan}, "finite"),
        ({"baseline": "0-10: FIX(k=1)"}, "does not suit toy"),
        ({"seed": -1}, "seed"),
        ({"outt": "a"}, "Did you mean out"),
    ],
)
def test_bad_arguments_leave_nothing_behind(arguments, message):
    with pytest.raises(lt.InputError, match=message):
        lt.search(toy_task(), **arguments)
    assert not Path("runs").exists()


def test_a_search_tries_what_the_database_recommends():
    stored = "NSTEP(k=0.0123, gamma=0.1, l=[450])"
    search = Search(task=PROFILE, budget=6, stored=[[stored]])
    records = follow(search.plan(), lambda trial: {"accuracy": 0.5 + 0.1 * ("NSTEP" in str(trial.policy))}).records
    assert any(r.role == "full" and "NSTEP" in str(r.policy) and "l=[450]" in str(r.policy) for r in records.values())
    miniatures = [r for r in records.values() if r.role == "miniature" and "NSTEP" in str(r.policy)]
    assert miniatures and all(abs(r.policy.l[0].value - r.steps / 2) < 1 for r in miniatures), "squeezed, not cut short"
