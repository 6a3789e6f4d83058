"""Each example trains, stops and resumes. The rates are read where the weights are updated."""

import os
import runpy
from pathlib import Path

import pytest
import torch
from PIL import Image
from torch.optim.optimizer import register_optimizer_step_pre_hook
from toys import ROOT, python, train

import lrbench_tune as lt

os.environ["KERAS_BACKEND"] = "torch"


def run_example(name):
    """The rates that its policy should give."""
    found = runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert found["ACCUMULATE"] > 1
    return [lt.parse_policy(found["POLICY"]).lr(step, found["STEPS"]) for step in range(found["STEPS"])]


@pytest.fixture
def applied():
    """The first two groups' rates at every update of any torch optimizer."""
    seen = []
    with register_optimizer_step_pre_hook(lambda own, *_: seen.append([group["lr"] for group in own.param_groups])):
        yield seen


@pytest.mark.parametrize("example", ["plain_loop.py", "with_lightning.py"])
def test_a_run_that_stops_and_resumes(example, applied):
    expected = run_example(example)
    assert applied == [[rate] for rate in expected]


@pytest.mark.slow
def test_the_hugging_face_trainer(applied):
    expected = run_example("with_transformers.py")
    assert applied == [[rate, rate] for rate in expected + expected[4:]]  # with and without weight decay


def test_keras(monkeypatch):
    import keras

    seen, backend = [], type(keras.optimizers.SGD())
    update = backend._backend_update_step

    def spy(self, gradients, weights, rate):
        seen.append(float(rate))
        update(self, gradients, weights, rate)

    monkeypatch.setattr(backend, "_backend_update_step", spy)
    expected = run_example("with_keras.py")
    assert seen == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_core_needs_no_framework_and_a_plain_loop_needs_no_ray():
    script = "import sys, lrbench_tune as lt; lt.PlateauLR; print(*sys.modules)\n"
    script += "from lrbench_tune import *; print(*sys.modules)"
    plain, whole = (set(line.split()) for line in python("-c", script).stdout.splitlines())
    assert "torch" in plain
    assert "ray" in whole - plain
    assert not {"keras", "lightning", "transformers", "timm", "starlette"} & whole


@pytest.mark.slow
def test_fine_tuning_trains_the_backbone_at_a_lower_rate(applied):
    import huggingface_hub
    import safetensors.torch

    try:
        pretrained = safetensors.torch.load_file(
            huggingface_hub.hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
        )
    except OSError:
        pytest.skip("the pretrained model cannot be downloaded")
    for number in range(10):
        (folder := Path("images", "ab"[number % 2])).mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (40, 30), (250 * (number % 2), 20 * number, 0)).save(folder / f"{number}.png")

    trainer = train(lt.load_task(f"{ROOT}/examples/fine_tune.py:task", "images", steps=2), "FIX(k=0.001)")
    _layout_probe, *updates = applied
    assert updates == [[0.001, pytest.approx(0.0001)]] * 2
    moved = (trainer.model.conv1.weight - pretrained["conv1.weight"]).abs().max()
    assert torch.tensor(0) < moved < 0.0003
