"""Provides ready-made Tune search spaces of learning-rate policies."""

from search_spaces.families import composite, cyclic, decaying, everything, fixed, modern, recipes
from search_spaces.paper import (
    paper_cnn3,
    paper_cnn3_composite,
    paper_cnn3_optimizers,
    paper_imagenet,
    paper_mnist,
    paper_mnist_optimizers,
    paper_resnet32,
    paper_resnet32_composite,
    paper_svhn,
)

__all__ = [
    "composite",
    "cyclic",
    "decaying",
    "everything",
    "fixed",
    "modern",
    "paper_cnn3",
    "paper_cnn3_composite",
    "paper_cnn3_optimizers",
    "paper_imagenet",
    "paper_mnist",
    "paper_mnist_optimizers",
    "paper_resnet32",
    "paper_resnet32_composite",
    "paper_svhn",
    "recipes",
]
