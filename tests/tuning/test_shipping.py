import pickle
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from toys import toy_task

from lrbench_tune.results.folder import RunFolder
from lrbench_tune.tuning.shipping import Parcel, pack


def test_slices_travel_without_the_rest_of_their_tensor():
    x, y = torch.randn(3000, 100), torch.zeros(3000)
    train, validation, test = zip(x.split(1000), y.split(1000), strict=True)
    parcel = pack(toy_task(train=train, validation=validation, test=test))
    assert len(parcel.pickled) < 1.1 * x.nbytes
    assert torch.equal(parcel.open().test[0], x[2000:])


def test_own_modules_travel_even_beside_an_environment_named_like_a_package(monkeypatch, tmp_path):
    Path("own_net.py").write_text("import torch\ndef build():\n    return torch.nn.Linear(8, 3)")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(torch.nn.modules.linear, "__file__", str(tmp_path / "torch_env/torch/linear.py"))
    parcel = pack(toy_task(model=__import__("own_net").build, augment=torch.nn.Identity()))
    Path("own_net.py").unlink()
    del sys.modules["own_net"]
    assert parcel.open().model().out_features == 3
    assert b"extra_repr" not in parcel.pickled


@pytest.mark.parametrize(
    "tensor",
    [
        torch.randn(600, 1000)[100:],
        torch.randn(600, 1000).bfloat16(),
        torch.randn(2000, 1000) > 0,
        torch.randn(600, 1000, dtype=torch.complex64).conj(),
        torch.randn(600, 1000).T,
        torch.randn(100, 8, 32, 32).to(memory_format=torch.channels_last),
        torch.nn.Parameter(torch.randn(600, 1000)),
    ],
    ids=["slice", "bfloat16", "bool", "conjugate", "transposed", "channels last", "parameter"],
)
def test_large_tensors_arrive_the_same_and_can_be_changed_in_place(tensor):
    pack(toy_task(train=(tensor, tensor))).save(folder := RunFolder("run"))
    first, second = Parcel.load(folder).open().train
    assert first is second
    assert (type(first), first.dtype, first.stride()) == (type(tensor), tensor.dtype, tensor.stride())
    assert torch.equal(first, tensor)
    first.detach().zero_()
    assert tensor.any()


def test_a_worker_holds_the_data_once():
    images, labels = torch.ones(20, 1 << 18), np.ones((20, 1 << 17))
    pack(toy_task(train=(images, labels))).save(folder := RunFolder("run"))
    tracemalloc.start()
    task = Parcel.load(folder).open()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak == pytest.approx(images.nbytes + labels.nbytes, rel=0.1)
    assert task.train[1].flags.writeable


def test_a_task_file_without_buffers_still_opens():
    RunFolder("run").write("task.pkl", pickle.dumps((pickle.dumps("task"), ".", [])))
    assert Parcel.load(RunFolder("run")).open() == "task"
