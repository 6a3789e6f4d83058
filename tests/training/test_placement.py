"""What would go wrong on a GPU or another machine, as far as that can be shown without one."""

import gc
import io
import weakref
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, Dataset, IterableDataset
from toys import blobs, classifier, finished, same_weights, toy_task, train, trainer_for

from lrbench_tune.training.data import sources
from lrbench_tune.training.data.batches import tensors_in, to_device
from lrbench_tune.training.loop.learner import Learner
from lrbench_tune.training.loop.model_factory import ModelFactory
from lrbench_tune.training.process import warn_if_emulated
from lrbench_tune.training.scoring.criteria import OnDevice
from lrbench_tune.training.scoring.forward import Wiring

META, WEIGHTS = torch.device("meta"), torch.tensor([1.0, 2.0, 3.0])
X, Y = blobs(40, 0)


class OneDevice(TorchDispatchMode):
    """Refuses what CUDA refuses, which the meta device does only for some operations."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        devices = {tensor.device.type for tensor in tensors_in([args, kwargs]) if tensor.ndim}
        assert len(devices) < 2 or "copy" in str(func), f"{func} got a tensor that was left behind"
        return func(*args, **(kwargs or {}))


class Graph:
    def __init__(self, x):
        self.x = x

    def to(self, device):
        return Graph(self.x.to(device))


def update_on_meta(batch=(X, Y), wiring=None, **changes):
    task = toy_task(optimizer="sgd", **changes)
    learner = Learner(ModelFactory(task, META), wiring or Wiring())
    with OneDevice():
        return learner.update(0.1, lambda: to_device(batch, META))


@pytest.mark.parametrize(
    "changes",
    [
        {"loss": nn.CrossEntropyLoss(WEIGHTS)},
        {"loss": partial(F.cross_entropy, weight=WEIGHTS)},
        {"loss": lambda output, target: (F.cross_entropy(output, target, reduction="none") * WEIGHTS[target]).mean()},
        {"batch": (Graph(X), Y), "forward": lambda model, batch: (model(batch[0].x), batch[1])},
        {
            "step": lambda model, batch: F.cross_entropy(model(batch[0]), batch[1], WEIGHTS),
            "wiring": Wiring(step_needs_moving=True),
        },
    ],
    ids=["module", "partial", "closure", "graph", "step"],
)
def test_no_tensor_is_left_behind(changes):
    assert update_on_meta(**changes).device == META


def test_one_that_is_left_behind_would_show():
    with pytest.raises((AssertionError, RuntimeError), match=r"left behind|device"):
        update_on_meta(step=lambda model, batch: F.cross_entropy(model(batch[0]), batch[1], WEIGHTS))


def test_packed_sequences_keep_their_sizes_on_the_cpu():
    packed, _ = to_device((nn.utils.rnn.pack_sequence([X[:3], X[:2]]), Y[:2]), META)
    assert (packed.data.device, packed.batch_sizes.device.type) == (META, "cpu")


def test_binary_cross_entropy_is_taken_out_of_autocast():
    seen = []

    class Noting(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.extend([(torch.is_autocast_enabled("cpu"), args[0].dtype)] if func is F.binary_cross_entropy else [])
            return func(*args, **(kwargs or {}))

    with torch.autocast("cpu", torch.bfloat16), Noting(), OnDevice(torch.device("cpu")):
        nn.BCELoss()(torch.full((2,), 0.5, dtype=torch.bfloat16), torch.ones(2))
    assert seen == [(False, torch.float32)]


def test_resident_data_keeps_to_the_trials_share_of_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (7000, 8000))
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 400)
    assert [sources._gpu_byte_budget(torch.device("cuda"), share) for share in (1, 0.25)] == [1750, 400]


def test_the_check_holds_one_model_at_a_time():
    models, most = weakref.WeakSet(), []

    def model():
        gc.collect(0)
        models.add(built := nn.Sequential(nn.Unflatten(1, (2, 2, 2)), nn.Conv2d(2, 3, 2), nn.Flatten()))
        most.append(len(models))
        return built

    toy_task(model=model).examine(0)
    assert max(most) == 1 < len(most)


def test_describing_a_task_does_not_need_the_cpu_to_have_its_precision():
    def model():
        net = classifier()
        net.register_forward_pre_hook(lambda *_: 1 / (not torch.is_autocast_enabled("cpu")) and None)
        return net

    assert toy_task(model=model, precision="float16").examine().settings == "float16"


def checkpoint_of(trainer):
    torch.save(trainer.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_fused_moments_survive_a_change_of_memory_layout():
    def model():
        return nn.Sequential(nn.Unflatten(1, (2, 2, 2)), nn.Conv2d(2, 3, 2), nn.Flatten())

    first, second = (trainer_for(toy_task(model=model, optimizer="adamw")) for _ in range(2))
    first.advance()
    second.model.to(memory_format=torch.contiguous_format)
    second.load_state_dict(checkpoint_of(first))
    assert first.model[1].weight.stride() != second.model[1].weight.stride()
    torch.testing.assert_close(finished(second).model[1].weight, finished(first).model[1].weight, atol=1e-4, rtol=0)


def test_complex_weights_and_numpy_settings():
    class Complex(nn.Linear):
        def forward(self, x):
            return super().forward(x + 0j).real

    assert train(toy_task(model=lambda: Complex(8, 3, dtype=torch.cfloat), optimizer="adamw")).metrics["accuracy"] > 0.8
    task = toy_task(optimizer=lambda model: torch.optim.AdamW(model.parameters(), weight_decay=np.float64(0.1)))
    assert checkpoint_of(train(task))["optimizer"]["param_groups"][0]["weight_decay"] == 0.1


@pytest.mark.slow
@pytest.mark.parametrize("is_stream", [False, True])
def test_spawned_loader_workers_get_classes_that_pickle_cannot_name(is_stream):
    class Rows(IterableDataset if is_stream else Dataset):
        def __len__(self):
            return len(X)

        def __getitem__(self, row):
            assert torch.multiprocessing.get_start_method() == "spawn" or not torch.utils.data.get_worker_info()
            return X[row], Y[row]

        def __iter__(self):
            return map(self.__getitem__, range(len(X)))

    def loaded(**options):
        return sources.load_batches(DataLoader(Rows(), 16, **options), "validation", 16, torch.device("cpu")).epoch(
            0, 0
        )

    spawned = loaded(num_workers=1, multiprocessing_context="spawn", worker_init_fn=lambda number: None)
    assert same_weights(*({n: batch[0] for n, batch in enumerate(each)} for each in (spawned, loaded())))


@pytest.mark.parametrize(("flags", "warns"), [("flags : avx2 avx512f", True), ("flags : avx512_bf16", False)])
def test_a_cpu_without_bfloat16_is_warned_of(flags, warns, caplog):
    Path("cpuinfo").write_text(flags)
    warn_if_emulated("bfloat16", torch.device("cpu"), Path("cpuinfo"))
    assert ("no bfloat16 instructions" in caplog.text) == warns
