"""Defines tasks on scikit-learn's digits, MNIST and Fashion-MNIST."""

from functools import partial
from pathlib import Path

import torch

from lrbench_tune import Task
from trainables.idx import read_idx_set
from trainables.models import Pixels, lenet, lenet_groups, mlp
from trainables.protocol import recipe_task
from trainables.sources import Examples, split


def digits() -> Task:
    """Return the task of training a small MLP on scikit-learn's 1,797 handwritten digits. It needs no download."""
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
    """Return the task of training an MLP with hidden layers of 256 and 128 units on Fashion-MNIST."""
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


def mnist_lenet(data: str | Path | None = None, as_in_paper: bool = False) -> Task:
    """Return the task of training LeNet on MNIST as Wu and Liu (2022) do. For `as_in_paper`, see `recipe_task`."""
    return _lenet_task("mnist", *read_idx_set("MNIST", data), as_in_paper)


def fashion_mnist_lenet(data: str | Path | None = None) -> Task:
    """Return the task of training LeNet on Fashion-MNIST, with the recipe of `mnist_lenet`."""
    return _lenet_task("fashion-mnist", *read_idx_set("FashionMNIST", data), as_in_paper=False)


mnist_lenet_paper = partial(mnist_lenet, as_in_paper=True)


def _lenet_task(dataset: str, train: Examples, test: Examples, as_in_paper: bool) -> Task:
    parts = (train, test) if as_in_paper else (*split(train), test)
    eval_every = 500 if as_in_paper else None
    return recipe_task(
        dataset, "lenet", lenet, parts, eval_every, parameters=lenet_groups, steps=10_000, batch_size=100
    )
