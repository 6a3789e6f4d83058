"""Defines tasks on CIFAR-10, SVHN, ImageNet and other folders of images, with the recipes of Wu and Liu (2022).

`as_in_paper` measures as the paper does; see `recipe_task`.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from lrbench_tune import InputError, Task
from trainables import resnets
from trainables.cifar import read_cifar10
from trainables.class_folders import ImageFiles, has_class_folders, list_images
from trainables.models import cnn3, cnn3_groups
from trainables.protocol import recipe_task
from trainables.sources import Examples, data_folder, download, split
from trainables.svhn import read_svhn

Folder = str | Path | None
_RESNET32: dict[str, Any] = {"parameters": resnets.resnet_groups, "augment": resnets.shift_and_flip, "batch_size": 128}
_RESNET18: dict[str, Any] = {"parameters": resnets.resnet_groups, "augment": resnets.crop_and_flip, "batch_size": 256}


def cifar10_cnn3(data: Folder = None, as_in_paper: bool = False) -> Task:
    """Return the task of training Caffe's three-layer CNN on CIFAR-10."""
    return _cnn3_task(*_cifar10(data), as_in_paper)


def svhn_cnn3(data: Folder = None, as_in_paper: bool = False) -> Task:
    """Return the task of training Caffe's three-layer CNN on SVHN."""
    return _cnn3_task("svhn", *read_svhn(data), as_in_paper)


def cifar10_resnet32(data: Folder = None, as_in_paper: bool = False) -> Task:
    """Return the task of training ResNet-32 on CIFAR-10, with shifts and flips."""
    dataset, train, test = _cifar10(data)
    parts = (train, test) if as_in_paper else (*split(train), test)
    eval_every = 1000 if as_in_paper else None
    return recipe_task(dataset, "resnet32", resnets.resnet32, parts, eval_every, steps=64_000, **_RESNET32)


def imagenet_resnet18(data: Folder = None, as_in_paper: bool = False) -> Task:
    """Return the task of training ResNet-18 on ImageNet. Test labels are not public, so val/ serves as the test set."""
    images, classes = list_images(_required(data), resnets.STORED_SIZE)
    if "validation" not in images:
        raise InputError(f"{data} needs train/ and val/, each with a folder for every class.")
    train, test = images["train"], images["validation"]
    parts = _loaded([train, test] if as_in_paper else [*train.split(), test], _RESNET18["batch_size"])
    model = partial(resnets.resnet18, classes)
    eval_every = 5004 if as_in_paper else None
    return recipe_task("imagenet", "resnet18", model, parts, eval_every, epochs=60, **_RESNET18)


def images_resnet18(data: Folder = None) -> Task:
    """Return the task of training ResNet-18 from scratch on any folder of class folders, at 224 pixels."""
    return _folder_task(data, "resnet18", resnets.resnet18, resnets.STORED_SIZE, _RESNET18 | {"batch_size": 64})


def images_resnet32(data: Folder = None) -> Task:
    """Return the task of training ResNet-32 on any folder of class folders, at 32 pixels."""
    return _folder_task(data, "resnet32", resnets.resnet32, 32, _RESNET32)


cifar10_cnn3_paper = partial(cifar10_cnn3, as_in_paper=True)
cifar10_resnet32_paper = partial(cifar10_resnet32, as_in_paper=True)
svhn_cnn3_paper = partial(svhn_cnn3, as_in_paper=True)
imagenet_resnet18_paper = partial(imagenet_resnet18, as_in_paper=True)


def _cifar10(data: Folder) -> tuple[str, Examples, Examples]:
    folder = data_folder(data) if data else download("CIFAR10")
    if not has_class_folders(folder):
        return "cifar10", *read_cifar10(folder)
    images, classes = list_images(folder, 32)
    if classes != 10 or "test" not in images:
        raise InputError(f"{folder} needs train/ and test/ with 10 classes. For other images use images-resnet32.")
    # Such copies are mostly JPEG, so their results are not stored beside those on the original.
    return "cifar10-images", images["train"].in_memory(), images["test"].in_memory()


def _cnn3_task(dataset: str, train: Examples, test: Examples, as_in_paper: bool) -> Task:
    parts = (train, test) if as_in_paper else (*split(train), test)
    images = parts[0][0]
    model = partial(cnn3, torch.stack([chunk.sum(0) for chunk in images.split(1000)]).sum(0) / len(images))
    eval_every = 250 if as_in_paper else None
    return recipe_task(dataset, "cnn3", model, parts, eval_every, parameters=cnn3_groups, steps=70_000, batch_size=100)


def _folder_task(data: Folder, model_name: str, model: Any, size: int, recipe: dict[str, Any]) -> Task:
    folder = _required(data)
    images, classes = list_images(folder, size)
    parts = [images["train"], images["validation"]] if "validation" in images else [*images["train"].split()]
    if "test" in images:
        parts.append(images["test"])
    name, loaded = folder.resolve().name, _loaded(parts, recipe["batch_size"])
    task = recipe_task(name, model_name, partial(model, classes), loaded, epochs=60, **recipe)
    return replace(task, optimizer="momentum")  # the one that its user will go on to train with


def _loaded(parts: list[ImageFiles], batch_size: int) -> tuple[Any, ...]:
    return tuple(part.as_task_data(batch_size, training=part is parts[0]) for part in parts)


def _required(data: Folder) -> Path:
    if not data:
        raise InputError("This task cannot download its images. Point --data at the folder that holds them.")
    return data_folder(data)
