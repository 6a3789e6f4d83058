import json
from pathlib import Path

import pytest
import torch
from toys import ROOT, command, python

pytestmark = pytest.mark.timeout(400)


def scenario(name):
    done = python(ROOT / "tests/cluster_scenarios.py", name)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(Path("seen.json").read_text())


def test_verify_on_two_nodes_survives_the_loss_of_one_exactly():
    seen = scenario("lost_node")
    disturbed, undisturbed = seen["runs"]
    assert len(seen["nodes"]) == 2
    assert seen["lost"][:12] in seen["nodes"]
    assert len(disturbed) > 5
    assert disturbed == undisturbed


@pytest.mark.skipif(torch.cuda.is_available(), reason="declares a GPU that the machine lacks")
def test_trials_take_the_clusters_gpus_whole_or_in_fractions():
    assert scenario("logical_gpus") == {"default": [[1, 2]], "halves": [[0.5, 1], [0.5, 1]]}


def test_a_dead_address_is_refused():
    done = command("run", "digits", "FIX(k=1)", "--address", "127.0.0.1:1")
    assert done.returncode == 2
    assert "No Ray cluster answers at 127.0.0.1:1" in done.stderr
