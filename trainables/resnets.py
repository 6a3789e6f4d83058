"""Defines the residual networks of He et al. (2016), and their augmentation."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from trainables.models import Pixels, weighted_layers

STORED_SIZE, CROP_SIZE = 256, 224  # of ResNet-18's images


class Block(nn.Module):
    """Adds two convolutions to a shortcut without weights, which subsamples and pads the new channels with zeros."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.stride, self.new_channels = outputs // inputs, outputs - inputs
        self.body = nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, self.stride, padding=1, bias=False),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
            nn.Conv2d(outputs, outputs, 3, padding=1, bias=False),
            nn.BatchNorm2d(outputs),
        )

    def forward(self, x: Tensor) -> Tensor:
        shortcut = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, 0, self.new_channels)) if self.new_channels else x
        return F.relu(self.body(x) + shortcut)


class CentreCrop(nn.Module):
    """Cuts evaluation images to size. Training images are cut already, and pass unchanged."""

    def forward(self, x: Tensor) -> Tensor:
        margin = (x.shape[-1] - CROP_SIZE) // 2
        return x[..., margin : margin + CROP_SIZE, margin : margin + CROP_SIZE]


def resnet32(classes: int = 10) -> nn.Module:
    """Build ResNet-32 for raw images of 32 pixels."""
    widths = [16] * 5 + [32] * 5 + [64] * 5
    model = nn.Sequential(
        _scaled((125, 123, 114), (63, 62, 67)),
        nn.Conv2d(3, 16, 3, padding=1, bias=False),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        *map(Block, [16, *widths], widths),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(64, classes),
    )
    for layer in weighted_layers(model):
        nn.init.kaiming_normal_(layer.weight)
    nn.init.zeros_(weighted_layers(model)[-1].bias)
    return model


def resnet18(classes: int = 1000) -> nn.Module:
    """Build torchvision's ResNet-18, behind a centre crop and the normalisation of raw pixels."""
    import torchvision.models  # slow to import, and needed only here

    network = torchvision.models.resnet18(num_classes=classes)
    nn.init.zeros_(network.fc.bias)
    return nn.Sequential(CentreCrop(), _scaled((124, 116, 104), (58, 57, 57)), network)


def resnet_groups(model: nn.Module) -> list[dict[str, Any]]:
    """Return one parameter group, with the weight decay of He et al."""
    return [{"params": list(model.parameters()), "weight_decay": 1e-4}]


def shift_and_flip(images: Tensor) -> Tensor:
    """Shift each image by up to 4 pixels each way, and mirror it half the time."""
    count, _, height, width = images.shape
    device = images.device
    padded = F.pad(images, (4, 4, 4, 4)).permute(0, 2, 3, 1)
    rows = torch.randint(9, (count, 1), device=device) + torch.arange(height, device=device)
    columns = torch.randint(9, (count, 1), device=device) + torch.arange(width, device=device)
    columns = torch.where(torch.rand(count, 1, device=device) < 0.5, columns.flip(1), columns)
    each = torch.arange(count, device=device)[:, None, None]
    return padded[each, rows[:, :, None], columns[:, None, :]].permute(0, 3, 1, 2)


def crop_and_flip(images: Tensor) -> Tensor:
    """Crop a random patch of 8% to 100% of each image's area, resize it, and mirror it half the time."""
    area, aspect, mirror, x, y = torch.rand(5, len(images), device=images.device)
    side, stretch = (0.08 + 0.92 * area).sqrt(), ((aspect - 0.5) * math.log(4 / 3)).exp()
    width, height, zero = (side * stretch).clamp(max=1), (side / stretch).clamp(max=1), torch.zeros_like(side)
    across = torch.where(mirror < 0.5, -width, width)
    transform = torch.stack([across, zero, (1 - width) * (2 * x - 1), zero, height, (1 - height) * (2 * y - 1)], 1)
    grid = F.affine_grid(transform.view(-1, 2, 3), [len(images), 3, CROP_SIZE, CROP_SIZE], align_corners=False)
    return F.grid_sample(images.float(), grid, padding_mode="border", align_corners=False)


def _scaled(mean: tuple[int, int, int], std: tuple[int, int, int]) -> Pixels:
    return Pixels(torch.tensor(mean).view(3, 1, 1), torch.tensor(std).view(3, 1, 1))
