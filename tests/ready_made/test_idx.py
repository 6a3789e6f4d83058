import gzip
import struct

import pytest
import torch

import lrbench_tune as lt
from lrbench_tune.training.loop.loaded import LoadedTask

IMAGES = torch.randint(256, (30, 28, 28), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
LABELS = (torch.arange(30) % 10).byte()


def write_idx_set(folder, suffix="", pack=bytes):
    folder.mkdir(parents=True, exist_ok=True)
    for part in ("train", "t10k"):
        for kind, tensor in (("images", IMAGES), ("labels", LABELS)):
            header = struct.pack(f">I{tensor.ndim}I", 0x800 + tensor.ndim, *tensor.shape)
            (folder / f"{part}-{kind}-idx{tensor.ndim}-ubyte{suffix}").write_bytes(
                pack(header + tensor.numpy().tobytes())
            )


@pytest.mark.parametrize(
    ("place", "suffix", "pack"), [(".", "", bytes), (".", ".gz", gzip.compress), ("MNIST/raw", ".gz", bytes)]
)
def test_idx_files_zipped_or_not(tmp_path, place, suffix, pack):
    write_idx_set(tmp_path / place, suffix, pack)
    task = lt.load_task("mnist-lenet", tmp_path)
    assert torch.equal(task.test[0], IMAGES[:, None])
    assert task.test[1].tolist() == LABELS.tolist()
    rows = {image.numpy().tobytes() for images, _ in (task.train, task.validation) for image in images}
    assert (len(task.train[0]), len(task.validation[0]), len(rows)) == (27, 3, 30)


@pytest.mark.parametrize(
    ("name", "parameters"), [("mnist-lenet", 431_080), ("fashion-mnist-lenet", 431_080), ("fashion-mnist-mlp", 235_146)]
)
def test_parameter_counts(tmp_path, name, parameters):
    write_idx_set(tmp_path)
    assert LoadedTask(lt.load_task(name, tmp_path)).profile.parameters == parameters


def test_missing_and_cut_files_are_explained(tmp_path):
    with pytest.raises(lt.InputError, match="no file train-images-idx3-ubyte"):
        lt.load_task("mnist-lenet", tmp_path)
    write_idx_set(tmp_path, ".gz", lambda content: gzip.compress(content)[:-20])
    with pytest.raises(lt.InputError, match="not a whole IDX file"):
        lt.load_task("mnist-lenet", tmp_path)
