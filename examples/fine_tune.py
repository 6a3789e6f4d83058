"""Fine-tune a pretrained ResNet-18 on a folder of class folders, with a lower rate for the backbone. Needs timm.

lrbench-tune search fine_tune.py:task --data IMAGES --baseline "FIX(k=0.001)"
"""

from pathlib import Path

import timm
import torch
from torch import nn
from torch.utils.data import random_split
from torchvision.datasets import ImageFolder

import lrbench_tune as lt

PRETRAINED, SIZE = "hf-hub:timm/resnet18.a1_in1k", 128
BACKBONE_RATIO = 0.1


def make_optimizer(model: nn.Module) -> torch.optim.Optimizer:
    """The policy sets the first group's rate, and the others keep their ratio to it."""
    head = set(model.get_classifier().parameters())
    groups = [
        {"params": [weight for weight in model.parameters() if weight in head], "lr": 1.0},
        {"params": [weight for weight in model.parameters() if weight not in head], "lr": BACKBONE_RATIO},
    ]
    return torch.optim.AdamW(groups, weight_decay=0.05)


def task(data: Path) -> lt.Task:
    images = ImageFolder(data, timm.data.create_transform(SIZE))
    train, validation = random_split(images, [0.8, 0.2], torch.Generator().manual_seed(0))
    return lt.Task(
        name=f"fine-tune-{data.name}",
        model=lambda: timm.create_model(PRETRAINED, pretrained=True, num_classes=len(images.classes)),
        train=train,
        validation=validation,
        optimizer=make_optimizer,
        epochs=5,
        batch_size=32,
        model_name="resnet18.a1_in1k",
    )
