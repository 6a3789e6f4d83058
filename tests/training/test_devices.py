import io

import pytest
import torch
from toys import finished, same_weights, toy_task, train

import lrbench_tune as lt
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.trainer import Trainer

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def trainer_on(device, **changes):
    return Trainer(LoadedTask(toy_task(**changes), torch.device(device)), RunSettings(lt.parse_policy("FIX(k=0.05)")))


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_gpu)])
@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_mixed_precision_learns(device, precision):
    mixed = finished(trainer_on(device, precision=precision, clip_norm=5))
    assert mixed.metrics["accuracy"] > 0.8
    assert not same_weights({k: v.cpu() for k, v in mixed.model.state_dict().items()}, train(toy_task(clip_norm=5)))


@needs_gpu
def test_data_stays_on_the_gpu_and_steps_do_not_synchronise():
    trainer = trainer_on("cuda", eval_every=60)
    trainer.advance(until=1)
    torch.cuda.set_sync_debug_mode("error")
    try:
        trainer.advance(until=11)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert trainer.step == 11


@needs_gpu
@pytest.mark.parametrize(("source", "destination"), [("cuda", "cpu"), ("cpu", "cuda")])
def test_checkpoints_load_on_any_device(source, destination):
    first = trainer_on(source, optimizer="adamw")
    first.advance()
    torch.save(first.state_dict(), file := io.BytesIO())
    second = trainer_on(destination, optimizer="adamw")
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=True))
    assert finished(second).metrics["accuracy"] > 0.8
