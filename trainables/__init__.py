"""Provides ready-made tasks. Each function returns a Task; `data` is the folder that holds its data set."""

from trainables.colour_images import (
    cifar10_cnn3,
    cifar10_cnn3_paper,
    cifar10_resnet32,
    cifar10_resnet32_paper,
    imagenet_resnet18,
    imagenet_resnet18_paper,
    images_resnet18,
    images_resnet32,
    svhn_cnn3,
    svhn_cnn3_paper,
)
from trainables.grey_images import digits, fashion_mnist_lenet, fashion_mnist_mlp, mnist_lenet, mnist_lenet_paper

__all__ = [
    "cifar10_cnn3",
    "cifar10_cnn3_paper",
    "cifar10_resnet32",
    "cifar10_resnet32_paper",
    "digits",
    "fashion_mnist_lenet",
    "fashion_mnist_mlp",
    "imagenet_resnet18",
    "imagenet_resnet18_paper",
    "images_resnet18",
    "images_resnet32",
    "mnist_lenet",
    "mnist_lenet_paper",
    "svhn_cnn3",
    "svhn_cnn3_paper",
]
