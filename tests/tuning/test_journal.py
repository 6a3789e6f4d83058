from dataclasses import replace

from toys import record

from lrbench_tune import Metric
from lrbench_tune.display.progress import ProgressBar
from lrbench_tune.metrics import as_metric
from lrbench_tune.planning.plan import Trial
from lrbench_tune.results.folder import RunFolder, snapshot_file, weights_file
from lrbench_tune.results.record import Observation
from lrbench_tune.tuning.journal import Journal


def test_disk_use_does_not_grow_with_the_losers():
    folder = RunFolder("a")
    journal = Journal(folder, {}, lambda: Metric("accuracy"), ProgressBar(visible=False))
    records = [replace(record(f"FIX(k={n})", accuracy=(n * 37 % 101) / 101), key=f"{n}") for n in range(101)]
    for each in records:
        folder.write(weights_file(each.key), b"weights")
        folder.write(snapshot_file(each.key), b"snapshot")
        journal.on_record(each)
        assert len(folder.names("weights")) <= 5
    assert folder.exists(weights_file(max(records, key=lambda each: each.metrics["accuracy"]).key))
    journal.on_batch([Trial(records[0].policy, parent="7")])
    assert folder.names("snapshots") == ["7.pt"]


def test_the_best_that_met_the_target_keeps_its_weights_though_others_end_higher():
    folder = RunFolder("a")
    journal = Journal(folder, {}, lambda: Metric("accuracy"), ProgressBar(visible=False))
    for n in range(8):
        folder.write(weights_file(f"{n}"), b"weights")
        reached = {} if n else {"steps_to_target": 90}
        journal.on_record(replace(record(f"FIX(k={n})", accuracy=n / 10, **reached), key=f"{n}"))
    assert folder.names("weights") == [f"{n}.pt" for n in (0, 3, 4, 5, 6, 7)]


def test_a_race_shows_no_best_that_further_seeds_could_withdraw(capsys):
    bar = ProgressBar(visible=True)
    journal = Journal(RunFolder("a"), {}, lambda: as_metric("steps_to_target"), bar, race_seeds=3)
    for policy, steps in (("FIX(k=1)", (10, None, None)), ("FIX(k=2)", (20, 30, 40))):
        for seed, reached in enumerate(steps):
            made = record(policy, seed, role="race", loss=1, **({"steps_to_target": reached} if reached else {}))
            journal.on_batch(
                [Trial(made.policy, role=("race", "partial")[seed % 2 == (policy == "FIX(k=1)")])]
            )  # a new phase is logged
            journal.on_record(replace(made, key=f"{policy}{seed}"))
    assert [line.partition("best ")[2] for line in capsys.readouterr().err.splitlines()] == [""] * 5 + ["30: FIX(k=2)"]


def test_the_best_so_far_names_its_optimizer_once_there_are_several(capsys):
    stored = {"a": record("FIX(k=1)", accuracy=0.5), "b": record("FIX(k=2)", optimizer="muon", accuracy=0.6)}
    journal = Journal(RunFolder("a"), stored, lambda: Metric("accuracy"), ProgressBar(visible=True))
    journal.on_batch([trial := Trial(stored["a"].policy)])
    journal.on_steps(trial, 1)
    assert capsys.readouterr().err.strip().endswith("muon @ FIX(k=2)")


def test_the_forecast_counts_a_scripts_start_up_once_a_run_and_not_once_a_probe(capsys):
    bar = ProgressBar(visible=True)
    bar.total_steps, bar.owes_forecast = 6040, True
    journal = Journal(RunFolder("a"), {}, lambda: Metric("accuracy"), bar, full_steps=lambda: 1000)
    probe = record("FIX(k=1)", role="miniature", steps=40, accuracy=0.5)
    journal.on_batch([Trial(probe.policy)])
    journal.on_record(replace(probe, seconds=12, observed=Observation(1, 1, (), step_seconds=0.05, fixed_seconds=10)))
    assert "Expected to take about 6 min more" in capsys.readouterr().err
