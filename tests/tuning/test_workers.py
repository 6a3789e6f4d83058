"""What one trial may leave to the next on a reused worker."""

import os
import sys
import weakref

import pytest
import ray
from toys import command

import lrbench_tune as lt

pytestmark = pytest.mark.usefixtures("two_workers")
ALONE = {"cpus_per_trial": 2, "progress": False}


@pytest.mark.slow
def test_earlier_models_are_gone_and_gpus_are_hidden(monkeypatch):
    class Model:
        pass

    def train(policy, steps, seed):
        alive = vars(sys).setdefault("models", weakref.WeakSet())
        model = Model()
        model.cycle = model
        alive.add(model)
        return {"loss": len(alive), "sees_gpus": os.environ["CUDA_VISIBLE_DEVICES"] != ""}

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    result = lt.run(
        lt.TrainingFunction(train, steps=1, metric="loss"), "FIX(k=1)", repeats=4, gpus_per_trial=0, **ALONE
    )
    assert {(record.metrics["loss"], record.metrics["sees_gpus"]) for record in result.records} == {(1, 0)}


@pytest.mark.slow
def test_a_device_side_assert_is_reported_as_itself_and_ends_its_worker(tmp_path):
    def train(policy, steps, seed):
        if policy.peak == 2:
            (tmp_path / "spoilt").write_text(str(os.getpid()))
            raise RuntimeError("CUDA error: device-side assert triggered")
        return {"loss": os.getpid()}

    failed, after = lt.run(
        lt.TrainingFunction(train, steps=1, metric="loss"), ["FIX(k=2)", "FIX(k=1)"], **ALONE
    ).records
    assert "device-side assert" in failed.error
    assert after.metrics["loss"] != int((tmp_path / "spoilt").read_text())


def test_ray_client_is_refused(monkeypatch):
    monkeypatch.setattr(ray._private.client_mode_hook, "client_mode_should_convert", lambda: True)
    monkeypatch.setattr(ray, "is_initialized", lambda: True)
    with pytest.raises(lt.InputError, match="ray job submit"):
        lt.run(lt.Script(["true"], "loss"), "FIX(k=1)")


@pytest.mark.slow
def test_a_read_only_home():
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("LRBENCH", "XDG_", "RAY_"))
    }
    done = command("run", "digits", "FIX(k=0.1)", "--address", "local", env=environment | {"HOME": "/proc/self"})
    assert (done.returncode, "Going on without one" in done.stderr) == (0, True), done.stderr
