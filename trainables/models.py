"""Defines small models and their parameter groups. Each scales raw pixels itself, so data can stay as bytes."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class Pixels(nn.Module):
    """Normalises raw pixels as (pixels − mean) / std."""

    mean: Tensor
    std: Tensor

    def __init__(self, mean: Tensor | float, std: Tensor | float) -> None:
        super().__init__()
        self.register_buffer("mean", torch.as_tensor(mean, dtype=torch.float32).clone())
        self.register_buffer("std", torch.as_tensor(std, dtype=torch.float32).clone())

    def forward(self, pixels: Tensor) -> Tensor:
        return (pixels - self.mean) / self.std


def weighted_layers(model: nn.Module) -> list[Any]:
    """Return the model's convolutions and linear layers, in order."""
    return [layer for layer in model.modules() if isinstance(layer, nn.Conv2d | nn.Linear)]


def mlp(pixels: Pixels, inputs: int, hidden: int) -> nn.Module:
    """Build an MLP for ten classes, with hidden layers of `hidden` units and of half as many."""
    return nn.Sequential(
        pixels,
        nn.Flatten(),
        nn.Linear(inputs, hidden),
        nn.ReLU(),
        nn.Linear(hidden, hidden // 2),
        nn.ReLU(),
        nn.Linear(hidden // 2, 10),
    )


def lenet() -> nn.Module:
    """Build Caffe's LeNet, which has no activation after its convolutions."""
    model = nn.Sequential(
        Pixels(0, 256),
        nn.Conv2d(1, 20, 5),
        nn.MaxPool2d(2),
        nn.Conv2d(20, 50, 5),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(800, 500),
        nn.ReLU(),
        nn.Linear(500, 10),
    )
    for layer in weighted_layers(model):
        bound = math.sqrt(3 / layer.weight[0].numel())
        nn.init.uniform_(layer.weight, -bound, bound)
        nn.init.zeros_(layer.bias)
    return model


def lenet_groups(model: nn.Module) -> list[dict[str, Any]]:
    """Return Caffe's parameter groups for LeNet, in which the biases train at twice the rate."""
    layers = weighted_layers(model)
    return [
        {"params": [layer.weight for layer in layers], "lr": 1, "weight_decay": 0.0005},
        {"params": [layer.bias for layer in layers], "lr": 2, "weight_decay": 0.0005},
    ]


class WithinChannelNorm(nn.Module):
    """Applies Caffe's local response normalisation within a channel. torch's works across channels."""

    def forward(self, x: Tensor) -> Tensor:
        return x * (1 + 5e-5 * F.avg_pool2d(x * x, 3, stride=1, padding=1)).pow(-0.75)


def cnn3(pixel_means: Tensor) -> nn.Module:
    """Build Caffe's "CIFAR-10 full" network."""
    model = nn.Sequential(
        Pixels(pixel_means, 1),
        nn.Conv2d(3, 32, 5, padding=2),
        nn.MaxPool2d(3, 2, ceil_mode=True),
        nn.ReLU(),
        WithinChannelNorm(),
        nn.Conv2d(32, 32, 5, padding=2),
        nn.ReLU(),
        nn.AvgPool2d(3, 2, ceil_mode=True),
        WithinChannelNorm(),
        nn.Conv2d(32, 64, 5, padding=2),
        nn.ReLU(),
        nn.AvgPool2d(3, 2, ceil_mode=True),
        nn.Flatten(),
        nn.Linear(1024, 10),
    )
    for layer, std in zip(weighted_layers(model), (1e-4, 0.01, 0.01, 0.01), strict=True):
        nn.init.normal_(layer.weight, std=std)
        nn.init.zeros_(layer.bias)
    return model


def cnn3_groups(model: nn.Module) -> list[dict[str, Any]]:
    """Return the parameter groups for `cnn3`, with Caffe's rate ratios and weight decays."""
    conv1, conv2, conv3, linear = weighted_layers(model)
    return [
        {"params": [conv1.weight, conv2.weight, conv3.weight, conv3.bias], "lr": 1, "weight_decay": 0.004},
        {"params": [conv1.bias, conv2.bias], "lr": 2, "weight_decay": 0.004},
        {"params": [linear.weight], "lr": 1, "weight_decay": 0.004 * 250},
        {"params": [linear.bias], "lr": 2, "weight_decay": 0},
    ]
