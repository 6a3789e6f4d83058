"""Under `OWN(x=1)` a script does what it does alone: as a trial and under `apply`, from the start and on a resume."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from script_tools import finished, runner_for

import lrbench_tune as lt
from lrbench_tune.planning.probe import own_run

OLDEST = os.environ.get("LRBENCH_TUNE_TEST_OLDEST_PYTHON")  # Python 3.8 with torch 2.0
on_the_oldest = pytest.mark.skipif(not OLDEST, reason="LRBENCH_TUNE_TEST_OLDEST_PYTHON names no interpreter")


def seen(out):
    """What should be the same. Draws that the script leaves unseeded must only all differ."""
    found = {file.name: json.loads(file.read_text()) for file in out.glob("*.json")}
    for each in found.values():
        assert len(set(each["unseeded"])) == len(each.pop("unseeded")) > 0
    return found


@pytest.mark.parametrize(
    ("kinds", "python"),
    [
        pytest.param("plain,ranks", sys.executable, marks=pytest.mark.slow),
        pytest.param("accelerate,trainer,lightning", sys.executable, marks=pytest.mark.slow),
        pytest.param("plain", OLDEST, marks=[pytest.mark.slow, on_the_oldest]),
    ],
    ids=["loops", "frameworks", "oldest"],
)
def test_batches_draws_weights_memory_and_checkpoints_are_the_same(kinds, python, monkeypatch, tmp_path):
    Path("project").mkdir()
    shutil.copy(Path(__file__).with_name("parity.py"), "project")
    with socket.create_server(("127.0.0.1", 0)) as free:
        monkeypatch.setenv("PARITY_PORT", str(free.getsockname()[1]))
    monkeypatch.setenv("PATH", f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo"), monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.chdir("project")
    alone, applied, tried, back = (tmp_path / name for name in ("alone", "applied", "tried", "back"))
    command = ["python", "parity.py", kinds]  # as people type it

    subprocess.run([*command, alone, alone], check=True)
    assert lt.apply("OWN(x=1)", [*command, applied, alone], seed=0) == 0
    script = lt.Script([*command, tried, alone], "val loss")
    with socket.create_server(("127.0.0.1", int(os.environ["PARITY_PORT"]))):  # as if another trial had the port
        assert finished(runner_for(script)(own_run(0), script.examine())).error is None
    subprocess.run([*command, back, applied], check=True)

    assert len(seen(alone)) == 2 * len(kinds.split(","))
    assert seen(alone) == seen(applied) == seen(tried) == seen(back)


COMPILED = """
import torch
graphs = []
model = torch.nn.Linear(2, 1).double()
optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
forward = torch.compile(lambda x: model(x).sum(), backend=lambda graph, inputs: graphs.append(graph) or graph)
before = model.bias.item()
for step in range(20):
    optimizer.zero_grad()
    forward(torch.ones(2).double()).backward()
    optimizer.step()
print(len(graphs), "graph; moved", round(before - model.bias.item(), 6))
"""


@pytest.mark.parametrize("python", [sys.executable, pytest.param(OLDEST, marks=on_the_oldest)], ids=["new", "oldest"])
@pytest.mark.slow
def test_compiling_keeps_the_policy_and_the_policy_causes_no_recompiling(python, capfd):
    Path("train.py").write_text(COMPILED)
    assert lt.apply("LINEAR(k=0.1)", [python, "train.py"], steps=20) == 0
    assert "1 graph; moved 1.05" in capfd.readouterr().out
