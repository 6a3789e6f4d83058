import sys
from pathlib import Path

import torch
from toys import toy_task

from lrbench_tune.tuning.shipping import pack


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
