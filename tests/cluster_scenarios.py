"""Scenarios that need a cluster of their own. Each runs in a new process, and prints what it saw as JSON."""

import json
import os
import sys
import threading
import time
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest.mock import patch

import pytest
import ray
from ray.cluster_utils import Cluster
from toys import command, record, toy_task

import lrbench_tune as lt
from lrbench_tune.planning.workload import examine
from lrbench_tune.tuning import cluster, ray_internals
from lrbench_tune.workflows.catalog import load_task

TASK_FILE = """
import os, time, pathlib, ray, torch, lrbench_tune as lt
from layers import make_model
MARKS, DRIVER = pathlib.Path({marks!r}), os.getpid()

def hold(x):
    # The second node stops in the middle of its second trial, to be lost there. The first leaves it time to.
    hold.calls += os.getpid() != DRIVER
    while hold.calls == 10 and not os.environ.get("SECOND_NODE") and not (MARKS / "waiting").exists():
        time.sleep(0.05)
    if hold.calls == 75 and os.environ.get("SECOND_NODE"):
        (MARKS / "waiting").write_text(ray.get_runtime_context().get_node_id())
        time.sleep(200)
    return x + 0.1 * torch.randn_like(x)

hold.calls = 0
x = torch.randn(300, 8, generator=torch.Generator().manual_seed(0))
data = (x, x[:, :3].argmax(1))
task = lt.Task("lost", make_model, data, data, optimizer="momentum", steps=50, batch_size=16, augment=hold)
"""
LAYERS_FILE = """
from torch import nn
def make_model():
    return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Dropout(0.1), nn.Linear(16, 3))
"""


@contextmanager
def private_cluster(**head):
    """As private as the Ray that the product starts."""
    with patch.dict(os.environ, cluster._PRIVATE_RAY), ray_internals.loopback_start():
        nodes = Cluster(initialize_head=True, head_node_args={"include_dashboard": False, **head})
        try:
            yield nodes
        finally:
            ray.shutdown()
            nodes.shutdown()


def lost_node():
    code = Path("code")
    code.mkdir()
    (code / "task.py").write_text(TASK_FILE.format(marks=str(Path.cwd())))
    (code / "layers.py").write_text(LAYERS_FILE)
    task = load_task("code/task.py:task")
    code.rename("gone")  # so that no worker can import from it

    with private_cluster(num_cpus=1) as nodes:
        with patch.dict(os.environ, SECOND_NODE="1"):
            second = nodes.add_node(num_cpus=1)

        def remove_second_node():
            while not Path("waiting").exists():
                time.sleep(0.05)
            nodes.remove_node(second, allow_graceful=False)

        # This path leads to each process's own working folder, and the nodes' is not the driver's.
        with chdir("gone"), pytest.raises(lt.InputError, match="not shared with the node"):
            lt.run(task, ["FIX(k=1)"], out="/proc/self/cwd/unshared", address=nodes.address, db=False)

        threading.Thread(target=remove_second_node, daemon=True).start()
        stored = [record(f"FIX(k=0.000{digit})", steps=50, accuracy=0.5) for digit in (2, 3, 4)]
        for name in ("a.db", "b.db"):
            lt.Database(name).add(examine(task), stored, "earlier")
        options = {"target": 0.85, "budget": 3, "compare": True, "progress": False, "address": nodes.address}
        disturbed = lt.verify(task, "FIX(k=0.0001)", db="a.db", checkpoint_seconds=1e-6, **options)
        undisturbed = lt.verify(task, "FIX(k=0.0001)", db="b.db", **options)
    return {
        "nodes": sorted({record.node for record in disturbed.records}),
        "lost": Path("waiting").read_text(),
        "runs": [
            [[str(r.policy), r.status, r.steps_trained, r.metrics, r.curve, r.mopt] for r in result.records]
            for result in (disturbed, undisturbed)
        ],
    }


def loopback_only():
    plain = dict(os.environ)
    with private_cluster(num_cpus=1) as nodes:
        done = command("run", "digits", "FIX(k=0.01)", "--steps", 5, "--address", nodes.address, env=plain, timeout=120)
    return {"status": done.returncode, "errors": done.stderr}


def logical_gpus():
    log, data, driver = Path("devices").absolute(), toy_task().train, os.getpid()

    def load(workers):
        if os.getpid() != driver and ray.get_runtime_context().get_actor_id():
            with log.open("a") as file:
                print(json.dumps(ray.get_runtime_context().get_assigned_resources()), file=file)
            deadline = time.monotonic() + 60  # or the first worker might run both trials
            while len(log.read_text().splitlines()) < workers and time.monotonic() < deadline:
                time.sleep(0.05)
        return data

    def assigned(workers, **options):
        task = toy_task(train=lambda: load(workers))
        lt.run(task, ["FIX(k=0.1)"], repeats=2, db=False, progress=False, **options)
        seen = [json.loads(line) for line in log.read_text().splitlines()]
        log.unlink()
        return [[each.get("GPU"), each.get("CPU")] for each in seen if each]

    with lt.local_ray(num_cpus=2, num_gpus=1):
        return {
            "default": assigned(2),
            "whole": assigned(1, gpus_per_trial=1),
            "halves": assigned(2, gpus_per_trial=0.5),
        }


def several_gpus():
    Path("train.py").write_text(
        "import os, torch\ntorch.optim.SGD([torch.zeros(1)]).step()\n"
        "print('loss', len(os.environ['CUDA_VISIBLE_DEVICES'].split(',')))"
    )
    with lt.local_ray(num_cpus=2, num_gpus=4):
        script = lt.Script([sys.executable, "train.py"], "loss")
        result = lt.run(script, "FIX(k=1)", gpus_per_trial=2, db=False, progress=False)
        failed = [check.subject for check in lt.doctor() if check.remedy]
    return {"visible": [record.metrics["loss"] for record in result.records], "doctor": failed}


if __name__ == "__main__":
    Path("seen.json").write_text(json.dumps(globals()[sys.argv[1]]()))
