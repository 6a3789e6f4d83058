import os
import pickle

import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image
from toys import train

import lrbench_tune as lt
from lrbench_tune.planning.workload import examine
from lrbench_tune.training.loop.loaded import LoadedTask
from trainables import class_folders, resnets
from trainables.models import WithinChannelNorm

IMAGES = np.random.default_rng(0).integers(256, size=(10, 3, 32, 32), dtype=np.uint8)
LABELS = np.arange(10, dtype=np.uint8)
BATCHES = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]


def write_cifar_python(folder):
    (folder := folder / "cifar-10-batches-py").mkdir()
    for name in BATCHES:
        (folder / name).write_bytes(pickle.dumps({"data": IMAGES.reshape(10, -1), "labels": LABELS.tolist()}, 3))


def write_cifar_binary(folder):
    for name in BATCHES:
        np.column_stack([LABELS, IMAGES.reshape(10, -1)]).tofile(folder / f"{name}.bin")


def write_svhn(folder):
    for part in ("train", "test"):
        content = {"X": IMAGES.transpose(2, 3, 1, 0), "y": np.where(LABELS, LABELS, 10).astype(np.uint8)[:, None]}
        scipy.io.savemat(folder / f"{part}_32x32.mat", content)


def write_class_folders(folder, parts=("train", "test")):
    for part in parts:
        for image, label in zip(IMAGES, LABELS, strict=True):
            (folder / part / f"class{label}").mkdir(parents=True)
            Image.fromarray(image.transpose(1, 2, 0)).save(folder / part / f"class{label}" / "a.png")


@pytest.mark.parametrize(
    ("name", "write", "parameters"),
    [
        ("cifar10-cnn3", write_cifar_python, 89_578),
        ("cifar10-cnn3", write_class_folders, 89_578),
        ("cifar10-resnet32", write_cifar_binary, 464_154),
        ("svhn-cnn3", write_svhn, 89_578),
    ],
)
@pytest.mark.slow
def test_official_formats_and_published_parameter_counts(tmp_path, name, write, parameters):
    write(tmp_path)
    task, paper = lt.load_task(name, tmp_path), lt.load_task(f"{name}-paper", tmp_path)
    for images, labels in (task.test, paper.validation):
        assert (images.tolist(), labels.tolist()) == (IMAGES.tolist(), LABELS.tolist())
    assert len(task.train[1]) + len(task.validation[1]) == len(paper.train[1])
    assert examine(task).parameters == parameters
    trainer = train(task, "FIX(k=0.001)", steps=2)
    assert sum(p.numel() for group in trainer.optimizer.param_groups for p in group["params"]) == parameters
    assert not trainer.diverged


@pytest.mark.slow
def test_resnet18(tmp_path):
    assert sum(weight.numel() for weight in resnets.resnet18().parameters()) == 11_689_512
    write_class_folders(tmp_path, ("train", "val"))
    profile = examine(lt.load_task("imagenet-resnet18", tmp_path))
    assert (profile.steps, profile.classes, profile.test_size) == (60, 10, 10)


def test_a_pickle_cannot_run_anything(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    write_cifar_python(tmp_path)
    (tmp_path / "cifar-10-batches-py/data_batch_1").write_bytes(pickle.dumps(MakesFolder()))
    with pytest.raises(lt.InputError, match="asks to run"):
        lt.load_task("cifar10-cnn3", tmp_path)
    assert not (tmp_path / "made").exists()


def test_the_normalisation_is_within_a_channel():
    x = torch.stack([torch.full((3, 3), 100.0), torch.ones(3, 3)])[None]
    assert WithinChannelNorm()(x)[0, :, 1, 1].tolist() == pytest.approx([100 * 1.5**-0.75, 1.00005**-0.75])


def test_shift_and_flip_moves_whole_images():
    torch.manual_seed(0)
    images = torch.zeros(400, 3, 32, 32, dtype=torch.uint8)
    images[:, 1, 10, 6] = 1
    _, channels, rows, columns = resnets.shift_and_flip(images).nonzero().T.tolist()
    assert (channels, set(rows), set(columns)) == ([1] * 400, {*range(6, 15)}, {*range(2, 11), *range(21, 30)})


def test_folders_with_strays_and_mixed_sizes_and_modes(tmp_path, caplog):
    for label in ("cats", "dogs", ".ipynb_checkpoints", "__MACOSX"):
        (folder := tmp_path / "pets" / label).mkdir(parents=True)
        for number, (mode, suffix) in enumerate(
            [("RGB", "JPG"), ("L", "bmp"), ("RGBA", "png"), ("P", "gif"), ("CMYK", "jpeg")]
        ):
            Image.new("L", (9 + 30 * number, 50), 128).convert(mode).save(folder / f"{number}.{suffix}")
        Image.fromarray(np.full((5, 7), 128 * 256, np.uint16)).save(folder / "deep.png")
        for stray in ("Thumbs.db", "._0.JPG", "notes.txt", "empty.png"):
            (folder / stray).touch()
    (tmp_path / "pets/README.md").touch()
    (tmp_path / "pets/no images").mkdir()

    task = lt.load_task("images-resnet32", tmp_path / "pets")
    images, labels = (torch.cat(column) for column in zip(task.train, task.validation, strict=True))
    assert (images.shape, sorted(labels.tolist())) == ((12, 3, 32, 32), [0] * 6 + [1] * 6)
    assert (images.int() - 128).abs().max() <= 2
    assert "empty.png" in caplog.text


def test_a_folder_too_large_for_memory_is_streamed(tmp_path, monkeypatch):
    write_class_folders(tmp_path, ("train", "val"))
    resident = LoadedTask(lt.load_task("images-resnet32", tmp_path))
    monkeypatch.setattr(class_folders, "MOST_BYTES_IN_MEMORY", 0)
    task = lt.load_task("images-resnet32", tmp_path)
    assert callable(task.train)
    streamed = LoadedTask(task)
    assert torch.equal(next(streamed.validation.epoch(0, 0))[0], next(resident.validation.epoch(0, 0))[0])
    assert not train(task, steps=1).diverged
