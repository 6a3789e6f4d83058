"""The four tasks of the quality benchmark. A full run of each takes a few seconds on one core."""

import sysconfig
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import lrbench_tune as lt
from trainables.models import Pixels, mlp

TUNING_TASKS, VERDICT_TASKS = ("fashion", "overfit"), ("cifar", "text")
_CONTEXT, _ALPHABET = 32, 128


@cache
def load(name: str, fashion: Path | None, cifar: Path | None) -> lt.Task:
    if name == "fashion":
        task = replace(lt.load_task("fashion-mnist-mlp", fashion), steps=900)
    else:
        task = _text() if name == "text" else {"cifar": _cifar, "overfit": _overfit}[name](_cifar_images(cifar))
    return replace(task, eval_every=task.steps)  # only ASHA and PBT look at a run before its end


def _adamw(model: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.AdamW(model.parameters(), weight_decay=0.05, fused=True)


@cache
def _cifar_images(folder: Path | None) -> list[tuple[Tensor, Tensor]]:
    """Training, validation and test images, at 16 pixels."""
    full = lt.load_task("cifar10-resnet32", folder)
    parts = (full.train, full.validation, full.test)
    return [(F.avg_pool2d(images.float(), 2).round().byte(), labels) for images, labels in parts]


def _cnn() -> nn.Module:
    def block(inputs: int, outputs: int, stride: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]

    layers = [*block(3, 16, 2), *block(16, 32, 1), *block(32, 32, 2), nn.Flatten(), nn.Linear(512, 10)]
    return nn.Sequential(Pixels(120, 64), *layers)


def _cifar(images: list[tuple[Tensor, Tensor]]) -> lt.Task:
    return lt.Task("cifar", _cnn, *images, optimizer=_adamw, steps=540, batch_size=64)


def _overfit(images: list[tuple[Tensor, Tensor]]) -> lt.Task:
    """29 epochs over 3,000 images, which the model learns by heart."""
    (pixels, labels), validation, test = images
    model = partial(mlp, Pixels(120, 64), 768, 192)
    train = pixels[:3000], labels[:3000]
    return lt.Task("overfit", model, train, validation, test, optimizer=_adamw, steps=1350, batch_size=64)


class _Transformer(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.characters, self.positions = nn.Embedding(_ALPHABET, width), nn.Embedding(_CONTEXT, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 2, 2 * width, dropout=0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, _ALPHABET))

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.characters(text) + self.positions.weight
        mask = nn.Transformer.generate_square_subsequent_mask(_CONTEXT)
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return self.head(hidden)


def _text() -> lt.Task:
    """The next character of Python's standard library. Validation and test text come from files of their own."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))

    def examples(chosen: list[Path], count: int) -> tuple[Tensor, Tensor]:
        text = torch.frombuffer(bytearray(b"".join(map(Path.read_bytes, chosen))), dtype=torch.uint8)
        windows = text.clamp(max=_ALPHABET - 1).unfold(0, _CONTEXT + 1, _CONTEXT + 1)
        windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))[:count]].long()
        return windows[:, :-1].clone(), windows[:, 1:].clone()

    train = [file for number, file in enumerate(files) if number % 10 > 1]
    data = examples(train, 20_000), examples(files[0::10], 600), examples(files[1::10], 1200)
    return lt.Task("text", _Transformer, *data, optimizer=_adamw, steps=450, batch_size=12, metric="loss", clip_norm=1)
