import re
from dataclasses import replace

from toys import PROFILE, record

from lrbench_tune import parse_policy
from lrbench_tune.display.progress import ProgressBar
from lrbench_tune.planning.plan import Trial
from lrbench_tune.results.folder import RunFolder, snapshot_file, weights_file
from lrbench_tune.tuning.journal import Journal


def task_of(setting):
    return PROFILE


def test_disk_use_does_not_grow_with_the_losers():
    folder = RunFolder("a")
    journal = Journal(folder, {}, task_of, lambda: "accuracy", ProgressBar(visible=False))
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
    journal = Journal(folder, {}, task_of, lambda: "accuracy", ProgressBar(visible=False))
    for n in range(8):
        folder.write(weights_file(f"{n}"), b"weights")
        reached = {} if n else {"steps_to_target": 90}
        journal.on_record(replace(record(f"FIX(k={n})", accuracy=n / 10, **reached), key=f"{n}"))
    assert folder.names("weights") == [f"{n}.pt" for n in (0, 3, 4, 5, 6, 7)]


def test_a_race_shows_no_best_that_further_seeds_could_withdraw(capsys):
    bar = ProgressBar(visible=True)
    journal = Journal(RunFolder("a"), {}, task_of, lambda: "steps_to_target", bar, race_seeds=3)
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
    journal = Journal(RunFolder("a"), stored, task_of, lambda: "accuracy", ProgressBar(visible=True))
    journal.on_batch([trial := Trial(stored["a"].policy)])
    journal.on_steps(trial, 1)
    assert capsys.readouterr().err.strip().endswith("muon @ FIX(k=2)")


def test_the_time_left_counts_each_trials_start_and_is_stated_once(capsys, monkeypatch):
    bar, task, now = ProgressBar(visible=True), replace(PROFILE, steps=1000, overhead=1000), [0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    bar.total_steps = 3000
    journal = Journal(RunFolder("a"), {}, lambda setting: task, lambda: "accuracy", bar)
    journal.on_steps(Trial(parse_policy("FIX(k=1)")), 0)
    now[0] = 60
    journal.on_record(record("FIX(k=1)", role="miniature", steps=200, accuracy=0.5))  # a fifth of the cost
    assert re.findall(r"about .*? left", capsys.readouterr().err) == ["about 4 min left"]


def test_trials_that_were_cut_off_are_paid_for_and_stay_to_be_trained():
    journal = Journal(folder := RunFolder("a"), {}, task_of, lambda: "accuracy", ProgressBar(visible=False))
    journal.on_steps(trial := Trial(parse_policy("FIX(k=1)"), 900), 300)
    (cut,) = journal.cut_off()
    assert (cut.steps_trained, cut.role, list(folder.records())) == (300, "partial", [cut.key])
    assert cut.key != trial.key
