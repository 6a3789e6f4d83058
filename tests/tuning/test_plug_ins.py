"""The trainable, the trial scheduler, the spaces and the ranking, under plain Ray Tune."""

import optuna
import pytest
import torch
from ray import tune
from ray.tune.search.optuna import OptunaSearch
from toys import same_weights, toy_task, train

import lrbench_tune as lt
import search_spaces

pytestmark = pytest.mark.usefixtures("two_workers")
AT_END = tune.CheckpointConfig(checkpoint_at_end=True)


class RateLoggingSGD(torch.optim.SGD):
    """Keeps the rate of every update in its state, and so in the checkpoint."""

    def step(self, closure=None):
        self.param_groups[0].setdefault("applied", []).append(self.param_groups[0]["lr"])
        return super().step(closure)


def run_tune(task, tmp_path, **options):
    options = {"reuse_actors": True, "max_concurrent_trials": 1, "verbose": 0} | options
    return tune.run(lt.trainable(task), storage_path=str(tmp_path), **options)


@pytest.mark.slow
def test_plateau_switches_up_and_down_and_replays_exactly(tmp_path):
    task = toy_task(optimizer=lambda model: RateLoggingSGD(model.parameters()), steps=100, eval_every=10)
    rule = lt.Plateau(["FIX(k=0.1)", "LINEAR(k=0.01)"], start=1, threshold=10, patience=2, cooldown=0, turn=0.5)
    analysis = run_tune(task, tmp_path, scheduler=lt.LRBenchScheduler(plateau=rule), checkpoint_config=AT_END)

    (trial,) = analysis.trials
    state = torch.load(f"{trial.checkpoint.path}/checkpoint.pt", weights_only=True)
    line = [0.01 * (1 - step / 100) for step in range(100)]
    assert state["optimizer"]["param_groups"][0]["applied"] == pytest.approx(line[:30] + [0.1] * 30 + line[60:])
    assert analysis.trial_dataframes[trial.trial_id]["pid"].nunique() == 1
    assert same_weights(train(task, lt.rank(analysis)[0].policy), state["model"])


@pytest.mark.slow
def test_a_trial_stops_at_the_target_under_tuner(tmp_path):
    policies = ["FIX(k=0.05)", "FIX(k=1e-05)", "FIX(k=1000000)"]
    results = tune.Tuner(
        lt.trainable(toy_task()),
        param_space={"policy": tune.grid_search(policies), "seed": tune.grid_search([0, 1])},
        tune_config=tune.TuneConfig(
            metric="accuracy",
            mode="max",
            scheduler=lt.LRBenchScheduler(target=0.8),
            reuse_actors=True,
            max_concurrent_trials=1,
        ),
        run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0, callbacks=[lt.DatabaseCallback(toy_task())]),
    ).fit()

    good, slow, diverged = lt.rank(results, by="accuracy")
    expected = train(toy_task(), policies[0], target=0.8).metrics["steps_to_target"]
    assert good.records[0].steps_trained == good.records[0].metrics["steps_to_target"] == expected < 60
    assert (good.status, good.seeds, "test_accuracy" in good.metrics) == ("stopped", [0, 1], True)
    assert (slow.status, slow.records[0].steps_trained) == ("completed", 60)
    assert (diverged.status, diverged.rank) == ("diverged", None)
    assert results.get_best_result().config["policy"] == policies[0]

    (board,) = lt.Database().rank("toy")
    assert [(str(entry.policy), entry.seeds) for entry in board.entries] == [(text, [0, 1]) for text in policies[1:]]
    stored = lt.Database().records(board.task)
    assert {(r.role, len(r.curve)) for r in stored if r.status == "completed"} == {("full", 10)}
    assert sum(r.role == "race" for r in stored) == 2


@pytest.mark.slow
def test_a_checkpoint_restores_on_another_actor(tmp_path):
    config = {"policy": "COSINE(k=0.1)"}
    first = run_tune(toy_task(), tmp_path, config=config, stop={"training_iteration": 4}, checkpoint_config=AT_END)
    second = run_tune(toy_task(), tmp_path, config=config, restore=first.trials[0].checkpoint.path)
    assert second.trials[0].last_result["iterations_since_restore"] == 6
    assert second.trials[0].last_result["loss"] == train(toy_task(), config["policy"]).metrics["loss"]


@pytest.mark.slow
def test_a_reused_actor_loads_its_data_once_and_matches_its_threads(tmp_path):
    log, data = tmp_path / "loads", toy_task().train

    def load():
        with log.open("a") as file:
            print(torch.get_num_threads(), file=file)
        return data

    search = OptunaSearch(search_spaces.everything((1e-3, 1e-1)).define_by_run, metric="loss", mode="min", seed=0)
    analysis = run_tune(
        toy_task(train=load), tmp_path, search_alg=search, num_samples=6, resources_per_trial={"cpu": 2}
    )
    assert len(lt.rank(analysis, by="loss", top=4)) == 4
    assert log.read_text() == "2\n"


@pytest.mark.parametrize("how", ["random", "grid", "optuna"])
@pytest.mark.slow
def test_a_space_is_a_tune_config(how, tmp_path):
    space = search_spaces.decaying(lr_range=(1e-3, 1e-1))
    options = {
        "random": {"config": space, "num_samples": 10},
        "grid": {"config": space.grid(rates=2)},
        "optuna": {
            "config": space,
            "num_samples": 10,
            "search_alg": OptunaSearch(sampler=optuna.samplers.RandomSampler(0)),
        },
    }[how]
    analysis = tune.run(
        lambda config: {"score": 1},
        metric="score",
        mode="max",
        storage_path=str(tmp_path),
        reuse_actors=True,
        max_concurrent_trials=1,
        verbose=0,
        **options,
    )
    assert [list(trial.config) for trial in analysis.trials] == [["policy"]] * 10
    policies = {lt.parse_policy(trial.config["policy"]) for trial in analysis.trials}
    assert len(policies) >= 8
    assert all(policy.family == "decaying" and 1e-3 <= policy.peak <= 1e-1 for policy in policies)
