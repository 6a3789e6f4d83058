import json
import re
import shutil
from pathlib import Path

import pytest
from toys import ROOT, command, python

OWN_TASK = """
import torch, lrbench_tune as lt
from search_spaces import WIDTH
print("loading")
task = lt.Task("[bold]mine", lambda: torch.nn.Linear(WIDTH, 2), lambda: torch.load("data.pt"),
               lambda: torch.load("data.pt"), steps=20)
broken = lt.Task("broken", lambda: torch.nn.Linear(9, 2), *[(torch.ones(4, 3), torch.ones(4).long())] * 2, steps=5)
torch.save((torch.eye(WIDTH), torch.arange(WIDTH) % 2), "data.pt")
"""


@pytest.fixture
def own_files():
    """A user's files that share their names with our packages."""
    Path("trainables.py").write_text(OWN_TASK)
    Path("search_spaces.py").write_text("WIDTH = 4")


@pytest.mark.parametrize("arguments", [["--help"], ["search", "--help"], ["show", "FIX(k=1)", "--plot", "a.html"]])
def test_quick_commands_import_neither_torch_nor_ray(arguments):
    done = python("-X", "importtime", "-m", "lrbench_tune", *arguments)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "typer" in imported
    assert not {"torch", "ray"} & imported


def test_show():
    assert json.loads(command("show", "0-2: FIX(k=1); 2-4: LINEAR(k=1)", "--json").stdout)["lr"] == [1, 1, 1, 0.5]
    assert "first 0, highest 0.5, last 0.5" in command("show", "WARMUP(FIX(k=0.5), l=10%)").stdout


@pytest.mark.usefixtures("own_files")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "digits", "FIXX(k=1)"], "Did you mean FIX"),
        (["run", "digits"], "Give either policies"),
        (["search", "digit"], "Did you mean digits"),
        (["search", "mnist-lenet", "--data", "nowhere"], "nowhere does not exist"),
        (["search", "missing.py:task"], "missing.py does not exist"),
        (["search", "trainables.py:tusk"], "one of: task, broken"),
        (["search", "trainables.py:broken"], "broken fails on its first batch"),
    ],
)
@pytest.mark.slow
def test_bad_input_gets_one_line_and_status_2(arguments, message):
    done = command(*arguments)
    (line,) = (line for line in done.stderr.splitlines() if line != "loading")
    assert (done.returncode, done.stdout) == (2, "")
    assert message in line
    assert not Path("runs").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("own_files")
def test_a_users_own_task_as_json():
    done = command("run", "trainables.py:task", "FIX(k=0.1)", "FIX(k=0)", "--json", "--cpus-per-trial", "2")
    result = json.loads(done.stdout)
    assert (result["best"]["policy"], result["best"]["metrics"]["accuracy"]) == ("FIX(k=0.1)", 1)
    assert (len(result["ranking"]), result["steps_trained"], done.returncode) == (2, 40, 0)
    assert Path(result["out"], "best.pt").exists()
    assert all(line == "loading" or "% training" in line for line in done.stderr.splitlines()), done.stderr


@pytest.mark.slow
def test_status_1_when_nothing_trains():
    done = command("run", "digits", "FIX(k=1000000)")
    assert done.returncode == 1
    assert "diverged" in done.stdout
    assert "No policy trained." in done.stdout


@pytest.mark.parametrize(("example", "printed"), [("own_model.py", "retrained: 0.9"), ("plain_tune.py", "rank 1 ")])
@pytest.mark.slow
def test_examples(example, printed):
    done = python(shutil.copy(ROOT / "examples" / example, "."))
    assert done.returncode == 0, done.stderr
    assert printed in done.stdout


@pytest.mark.slow
def test_a_papers_table_by_optimizer_then_the_database_commands():
    done = command("run", "digits", "--space", "paper-mnist-optimizers", "--steps", "20", "--cpus-per-trial", "2")
    assert re.search(r"policy +caffe-momentum +sgd", done.stdout), done.stderr
    assert re.search(r"STEP\(k=0.01, gamma=0.85, l=10\) +[\d.]+% +[\d.]+%", done.stdout)

    assert "Exported 34 results" in command("db", "export", "all.jsonl").stdout  # 26 runs and 8 shared prefixes
    assert [command("db", "import", "all.jsonl", "--db", "b.db").stdout.split()[1] for _ in "12"] == ["34", "0"]
    ranked = json.loads(command("rank", "digits", "--db", "b.db", "--top", "2", "--json").stdout)
    assert f"Best: caffe-momentum @ {ranked['best']['policy']}" in done.stdout
    assert "99.33%" in command("rank", "mnist-lenet", "--published").stdout
    assert "ranks 1 of 26 on digits" in command("recommend", "digits", "--steps", "200").stdout
