"""Tasks on digits, MNIST and Fashion-MNIST."""

from pathlib import Path

import torch

from lrbench_tune import Task
from trainables.idx import read_idx_set
from trainables.models import Pixels, lenet, lenet_groups, mlp
from trainables.protocol import as_in_paper
from trainables.sources import split


def digits() -> Task:
    """A small MLP on scikit-learn's 1,797 handwritten digits. Needs no network."""
    from sklearn.datasets import load_digits  # slow to import, and needed only here

    pixels, labels = load_digits(return_X_y=True)
    images = torch.tensor(pixels, dtype=torch.uint8).reshape(-1, 1, 8, 8)
    rest, test = split((images, torch.tensor(labels)), 0.2)
    return Task(
        "digits",
        lambda: mlp(Pixels(5, 6), 64, 64),
        *split(rest, 0.25),
        test,
        optimizer="momentum",
        steps=540,
        batch_size=32,
        model_name="mlp",
    )


def fashion_mnist_mlp(data: str | Path | None = None) -> Task:
    """An MLP with hidden layers of 256 and 128 units, on Fashion-MNIST."""
    train, test = read_idx_set("FashionMNIST", data)
    return Task(
        "fashion-mnist-mlp",
        lambda: mlp(Pixels(73, 90), 784, 256),
        *split(train),
        test,
        optimizer="momentum",
        steps=2700,
        batch_size=128,
        dataset="fashion-mnist",
        model_name="mlp",
    )


def mnist_lenet(data: str | Path | None = None) -> Task:
    """LeNet on MNIST, with the recipe of Wu and Liu (2022)."""
    return _lenet_task("mnist", "MNIST", data)


def fashion_mnist_lenet(data: str | Path | None = None) -> Task:
    """The same recipe on Fashion-MNIST."""
    return _lenet_task("fashion-mnist", "FashionMNIST", data)


def _lenet_task(dataset: str, torchvision_name: str, data: str | Path | None) -> Task:
    train, test = read_idx_set(torchvision_name, data)
    return Task(
        f"{dataset}-lenet",
        lenet,
        *split(train),
        test,
        optimizer="caffe-momentum",
        parameters=lenet_groups,
        steps=10_000,
        batch_size=100,
        dataset=dataset,
        model_name="lenet",
    )


def mnist_lenet_paper(data: str | Path | None = None) -> Task:
    """mnist-lenet as the paper measures it. See `as_in_paper`."""
    return as_in_paper(mnist_lenet(data), *read_idx_set("MNIST", data), eval_every=500)
