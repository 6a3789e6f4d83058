"""What earlier releases stored must open whole. Add a sample for each new format version; never edit one."""

import os
import pickle
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
import torch
from toys import finished, train, trainer_for

import lrbench_tune as lt
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.tuning.shipping import Parcel

STORED = Path(__file__).parent / "stored"
BEST = "STEP(k=0.1, gamma=0.5, l=10)"


def check_contents(database):
    (board,) = database.rank("digits")
    assert [(str(entry.policy), entry.status) for entry in board.entries] == [
        (BEST, "completed"),
        ("FIX(k=1000000)", "diverged"),
    ]
    (best,) = (record for record in database.records(board.task) if record.trained)
    assert (len(best.curve), len(best.mopt)) == (2, 2)
    assert database.ranges(board.task)[0].best == 0.1


@pytest.mark.parametrize("dump", sorted(STORED.glob("database-*.sql")), ids=lambda path: path.name)
def test_databases(dump):
    with closing(sqlite3.connect("old.db")) as connection:
        connection.executescript(dump.read_text())
    check_contents(lt.Database("old.db"))


@pytest.mark.parametrize("export", sorted(STORED.glob("export-*.jsonl")), ids=lambda path: path.name)
def test_exports(export):
    assert lt.Database().import_(export) == 2
    check_contents(lt.Database())


@pytest.mark.parametrize("folder", sorted(STORED.glob("run-*")), ids=lambda path: path.name)
def test_run_folders(folder):
    result = lt.load_result(shutil.copytree(folder, "moved"))
    assert (str(result.best.policy), result.baseline.status, len(result.best.records[0].curve)) == (BEST, "diverged", 2)
    assert result.findings.mopt[0].policy == BEST


@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.slow
def test_a_scripts_run_is_applied(version, monkeypatch, capfd):
    monkeypatch.chdir(shutil.copytree(STORED / f"script-{version}", "moved"))
    assert lt.apply(".", [sys.executable, "train.py", "{steps}", "{seed}"]) == 0
    assert float(capfd.readouterr().out.split()[-1]) == pytest.approx(lt.load_result(".").best.metrics["val loss"])


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_an_interrupted_scripts_run_of_format_2_goes_on(monkeypatch):
    folder = RunFolder(shutil.copytree(STORED / "interrupted-2/script", "moved"))
    parcel, home = Parcel.load(folder), shutil.copytree(STORED / "script-2", Path("project").absolute())
    object.__setattr__(script := parcel.open(), "directory", home)  # as if the user's folder were still in its place
    parcel._replace(pickled=pickle.dumps(script)).save(folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    best, second, own = (entry.metrics["val loss"] for entry in lt.resume(folder.location, progress=False).ranking)
    assert (best / own, second / own) == pytest.approx([(0.9 / 0.99) ** 60, (0.95 / 0.99) ** 60], rel=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("one_worker")
def test_an_interrupted_prediction_of_format_3_goes_on_by_the_training_loss_where_it_thinned_the_epochs(monkeypatch):
    folder = RunFolder(shutil.copytree(STORED / "interrupted-3/prediction", "moved"))
    parcel, earlier = Parcel.load(folder), folder.records()
    (home := Path("project").absolute()).mkdir()
    shutil.copy("moved/train.py", home)
    vars(script := parcel.open()).update(directory=home, _snapshot=None)  # as if the user's folder were in its place
    parcel._replace(pickled=pickle.dumps(script)).save(folder)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    result = lt.resume(folder.location, progress=False)
    assert earlier.keys() < {record.key for record in result.records}
    assert (result.conclusion, list(result.miniatures[1].metrics)) == ("predicted", ["training_loss"])
    assert result.recommended.policy.peak > 0.002
    further = lt.resume(folder.location, budget=result.runs_spent + 2.1, progress=False)
    assert (further.is_predicted, len(further.ranking), further.failures) == (False, 2, [])


needs_their_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="pickled functions are bytecode")


@needs_their_python
@pytest.mark.parametrize("version", [1, 2])
def test_pickles_name_modules_that_have_moved(version):
    things = pickle.loads((STORED / f"pickled-{version}.pkl").read_bytes())
    assert things["function"].function(lt.parse_policy("FIX(k=3)"), 4, 0) == {things["function"].profile.metric: 3}
    weight = things["caffe"].param_groups[0]["params"][0]
    before, weight.grad = weight.detach().clone(), torch.ones_like(weight)
    things["caffe"].step()
    torch.testing.assert_close(weight.detach(), before - 0.4)


@needs_their_python
def test_pickled_recipes_and_tasks_with_another_optimizer_still_train():
    things = pickle.loads((STORED / "pickled-2.pkl").read_bytes())
    assert str(things["recipe"]) == "muon(weight_decay=0.1) @ FIX(k=0.4)"
    for name in ("task with another named optimizer", "task with another optimizer than its own"):
        trainer = train(things[name])
        assert (trainer.optimizer_name, trainer.step) == ("adam", 4)
    (hidden,) = things["muon"].hidden
    before, hidden.grad = hidden.detach().clone(), torch.eye(2)
    things["muon"].step()
    assert (hidden.diagonal() < before.diagonal()).all()
    things["scheduler"].optimizer.step()
    things["scheduler"].step()
    assert things["scheduler"].get_last_lr() == pytest.approx([0.3])


@pytest.mark.filterwarnings("ignore:Seems like `optimizer.step")
def test_pickled_schedulers_go_on_from_their_third_step():
    linear, on_plateau = pickle.loads((STORED / "schedulers-1.pkl").read_bytes())
    for scheduler in (linear, on_plateau):
        scheduler.step()
    on_plateau.report(1), on_plateau.report(1)
    assert (linear.get_last_lr(), on_plateau.get_last_lr()) == ([0.6, 0.3], [0.5, 0.25])
    assert linear.state_dict()["joined_ratios"] == []


def test_a_newer_run_folder_is_refused():
    result = Path(shutil.copytree(STORED / "run-1", "moved"), "result.json")
    result.write_text(result.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(lt.InputError, match="newer"):
        lt.load_result("moved")


@pytest.mark.usefixtures("one_worker")
@pytest.mark.slow
def test_an_interrupted_run_of_format_1_goes_on_from_its_checkpoint():
    result = lt.resume(shutil.copytree(STORED / "interrupted-1/run", "moved"), progress=False)
    assert [entry.metrics["loss"] for entry in result.ranking] == pytest.approx([0.347345, 0.371845], abs=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_checkpoints(version):
    (file,) = (STORED / f"interrupted-{version}/run/checkpoints").iterdir()
    task, state = Parcel.load(RunFolder(file.parents[1])).open(), torch.load(file, weights_only=True)
    trainer = trainer_for(task, state["policy"])
    trainer.load_state_dict(state)
    assert (state["format"], 0 < trainer.step < task.steps) == (version, True)
    assert finished(trainer).metrics == pytest.approx(train(task, state["policy"]).metrics, abs=1e-4)


@pytest.mark.usefixtures("one_worker")
@pytest.mark.parametrize(("version", "count"), [(1, 8), (2, 12)])
@pytest.mark.slow
def test_an_interrupted_search_by_an_older_plan_keeps_its_trials_and_its_budget(version, count):
    earlier = RunFolder(shutil.copytree(STORED / f"interrupted-{version}/search", "moved")).records()
    result = lt.resume("moved", progress=False)
    assert len(earlier) == count
    assert all(record in result.records for record in earlier.values())
    assert result.steps_trained <= 6 * result.task.steps
    assert result.gain().value > 0
