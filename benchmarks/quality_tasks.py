"""The twelve tasks of the quality benchmark, each with the recipe that its users would start from.

A full run of each takes a few seconds on one core.
"""

import sysconfig
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import timm
import torch
import torch.nn.functional as F
from sklearn.datasets import make_friedman1
from torch import Tensor, nn

import lrbench_tune as lt
from trainables.models import Pixels, mlp

Examples = tuple[Tensor, Tensor]
_CONTEXT, _ALPHABET = 32, 128
_WORDS, _SENTENCE, _NAME = 4000, 32, 12


def _adamw(weight_decay: float) -> Callable[[nn.Module], torch.optim.Optimizer]:
    return lambda model: torch.optim.AdamW(model.parameters(), weight_decay=weight_decay, fused=True)


def _fashion(data: Path) -> lt.Task:
    return replace(lt.load_task("fashion-mnist-mlp", data / "fashion"), name="fashion", steps=630, batch_size=96)


@cache
def _cifar_images(data: Path, pixels: int) -> list[Examples]:
    """Training, validation and test images."""
    full = lt.load_task("cifar10-resnet32", data / "cifar")
    parts = (full.train, full.validation, full.test)
    return [(F.avg_pool2d(images.float(), 32 // pixels).round().byte(), labels) for images, labels in parts]


def _overfit(data: Path) -> lt.Task:
    """29 epochs over 2,000 images, which the model learns by heart."""
    (pixels, labels), validation, test = _cifar_images(data, 16)
    model, train = partial(mlp, Pixels(120, 64), 768, 128), (pixels[:2000], labels[:2000])
    return lt.Task("overfit", model, train, validation, test, optimizer=_adamw(0.05), steps=900, batch_size=64)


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


def _text(data: Path) -> lt.Task:
    """The next character of Python's standard library. Validation and test text come from files of their own."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))

    def examples(chosen: list[Path], count: int) -> Examples:
        text = torch.frombuffer(bytearray(b"".join(map(Path.read_bytes, chosen))), dtype=torch.uint8)
        windows = text.clamp(max=_ALPHABET - 1).unfold(0, _CONTEXT + 1, _CONTEXT + 1)
        windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))[:count]].long()
        return windows[:, :-1].clone(), windows[:, 1:].clone()

    train = [file for number, file in enumerate(files) if number % 10 > 1]
    parts = examples(train, 20_000), examples(files[0::10], 400), examples(files[1::10], 600)
    return lt.Task(
        "text", _Transformer, *parts, optimizer=_adamw(0.05), steps=270, batch_size=12, metric="loss", clip_norm=1
    )


def _regression(data: Path) -> lt.Task:
    """Friedman's first problem, with five inputs that do not matter."""
    x, y = (torch.tensor(part).float() for part in make_friedman1(12_000, noise=0.5, random_state=0))
    parts = zip(((x - 0.5) * 3.5).split(4000), ((y[:, None] - 14) / 5).split(4000), strict=True)

    def model() -> nn.Module:
        layers = [layer for inputs in (10, 64, 64) for layer in (nn.Linear(inputs, 64), nn.ReLU())]
        return nn.Sequential(*layers, nn.Linear(64, 1))

    return lt.Task("regression", model, *parts, optimizer=_adamw(0.01), steps=900, loss=F.mse_loss, metric="loss")


def _cifar(data: Path) -> lt.Task:
    def block(inputs: int, outputs: int, stride: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]

    def model() -> nn.Module:
        layers = [*block(3, 16, 2), *block(16, 32, 2), *block(32, 32, 1), nn.Flatten(), nn.Linear(512, 10)]
        return nn.Sequential(Pixels(120, 64), *layers)

    return lt.Task("cifar", model, *_cifar_images(data, 16), optimizer=_adamw(0.05), steps=450, batch_size=48)


class _TextCNN(nn.Module):
    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.words = nn.Embedding(_WORDS + 2, width, padding_idx=0)
        self.convolution = nn.Conv1d(width, 2 * width, 3, padding=1)
        self.head = nn.Sequential(nn.Dropout(0.3), nn.Linear(2 * width, 2))

    def forward(self, sentences: Tensor) -> Tensor:
        return self.head(self.convolution(self.words(sentences).mT).relu().amax(2))


def _sst2(data: Path) -> lt.Task:
    """Each line of train.txt, dev.txt and test.txt is a label and a sentence."""
    files = (data / "sst2" / f"{name}.txt" for name in ("train", "dev", "test"))
    parts = [[line.split() for line in file.read_text(encoding="utf-8").splitlines()] for file in files]
    common = Counter(word for _, *words in parts[0] for word in words).most_common(_WORDS)
    numbers = {word: number for number, (word, _) in enumerate(common, 2)}

    def examples(lines: list[list[str]]) -> Examples:
        rows = [([numbers.get(word, 1) for word in words] + [0] * _SENTENCE)[:_SENTENCE] for _, *words in lines]
        return torch.tensor(rows), torch.tensor([int(label) for label, *_ in lines])

    return lt.Task("sst2", _TextCNN, *map(examples, parts), optimizer=_adamw(0.01), steps=810, batch_size=48)


class Speller(nn.Module):
    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.letters, self.lstm = nn.Embedding(27, 24), nn.LSTM(24, width, batch_first=True)
        self.head = nn.Linear(width, 27)

    def forward(self, letters: Tensor) -> Tensor:
        return self.head(self.lstm(self.letters(letters))[0])


def _names(data: Path) -> lt.Task:
    """The next letter of a first name. Each line of names.txt is one."""
    names = [[ord(letter) - 96 for letter in name] for name in (data / "names.txt").read_text().split()]
    inputs = torch.tensor([([0, *name] + [0] * _NAME)[:_NAME] for name in names])
    targets = torch.tensor([([*name, 0] + [-100] * _NAME)[:_NAME] for name in names])
    test, validation, *rest = torch.randperm(len(names), generator=torch.Generator().manual_seed(0)).split(3000)
    parts = ((inputs[rows], targets[rows]) for rows in (torch.cat(rest), validation, test))
    return lt.Task("names", Speller, *parts, optimizer="momentum", steps=630, batch_size=32, metric="loss", clip_norm=1)


def _fine_tune(data: Path) -> lt.Task:
    """ImageNet's ResNet-18 up to the first block of its second stage, on CIFAR-10. The first stage is frozen."""
    resnet = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    frozen = nn.Sequential(Pixels(120, 64), resnet.conv1, resnet.bn1, resnet.act1, resnet.maxpool, resnet.layer1)
    block = resnet.layer2[0]
    with torch.no_grad():
        parts = [
            (torch.cat([frozen(batch) for batch in images[:count].split(500)]), labels[:count])
            for (images, labels), count in zip(_cifar_images(data, 32), (6000, 2000, 2000), strict=True)
        ]

    def model() -> nn.Module:
        return nn.Sequential(block, nn.AvgPool2d(2), nn.Flatten(), nn.Linear(512, 10))

    return lt.Task("fine-tune", model, *parts, optimizer=_adamw(0.01), steps=135, batch_size=32)


def _reviews(data: Path) -> lt.Task:
    """A language model: the next character of SST-2's sentences, from the six before it."""

    def examples(name: str, stride: int) -> Examples:
        lines = (data / "sst2" / f"{name}.txt").read_text(encoding="utf-8").splitlines()
        text = torch.frombuffer(bytearray("\n".join(line[2:] for line in lines).encode()), dtype=torch.uint8)
        windows = text.clamp(max=_ALPHABET - 1).unfold(0, 7, stride).long()
        return windows[:, :-1].clone(), windows[:, -1].clone()

    def model() -> nn.Module:
        hidden = [nn.Linear(72, 64), nn.GELU(), nn.Linear(64, 64), nn.GELU()]
        return nn.Sequential(nn.Embedding(_ALPHABET, 12), nn.Flatten(), *hidden, nn.Linear(64, _ALPHABET))

    parts = examples("train", 1), examples("dev", 8), examples("test", 8)
    return lt.Task("reviews", model, *parts, optimizer=_adamw(0.01), steps=8100, batch_size=48, metric="loss")


def _autoencoder(data: Path) -> lt.Task:
    """MNIST's digits at 14 pixels, through a code of 12 numbers."""
    full = lt.load_task("mnist-lenet", data / "mnist")
    images = (F.avg_pool2d(part[0].float() / 255, 2).flatten(1) for part in (full.train, full.validation, full.test))

    def model() -> nn.Module:
        encoder = [nn.Linear(196, 48), nn.GELU(), nn.Linear(48, 12)]
        return nn.Sequential(*encoder, nn.Linear(12, 48), nn.GELU(), nn.Linear(48, 196))

    def loss(outputs: Tensor, targets: Tensor) -> Tensor:
        return 100 * F.mse_loss(outputs, targets)

    parts = ((each, each) for each in images)
    return lt.Task(
        "autoencoder", model, *parts, optimizer=_adamw(0.01), steps=8100, batch_size=32, loss=loss, metric="loss"
    )


class _RowReader(nn.Module):
    def __init__(self, width: int = 40) -> None:
        super().__init__()
        self.rows, self.gru, self.head = (
            nn.Linear(28, width),
            nn.GRU(width, width, batch_first=True),
            nn.Linear(width, 10),
        )

    def forward(self, rows: Tensor) -> Tensor:
        return self.head(self.gru(self.rows(rows))[1][0])


def _rows(data: Path) -> lt.Task:
    """A GRU reads MNIST's digits at 14 pixels, two rows at a time."""
    full = lt.load_task("mnist-lenet", data / "mnist")
    parts = (
        (F.avg_pool2d(images.float() / 255, 2).reshape(-1, 7, 28), labels)
        for images, labels in (full.train, full.validation, full.test)
    )
    return lt.Task("rows", _RowReader, *parts, optimizer=_adamw(0.01), steps=540, batch_size=48, clip_norm=1)


def _denoiser(data: Path) -> lt.Task:
    """The noise that was added to Fashion-MNIST at 14 pixels, as a diffusion model predicts it."""
    full, generator = lt.load_task("fashion-mnist-mlp", data / "fashion"), torch.Generator().manual_seed(0)

    def examples(images: Tensor) -> Examples:
        clean = F.avg_pool2d(images.float() / 128 - 1, 2)
        noise = torch.randn(clean.shape, generator=generator)
        return clean + 0.5 * noise, noise

    def model() -> nn.Module:
        hidden = [nn.Conv2d(16, 16, 3, padding=1), nn.SiLU(), nn.Conv2d(16, 16, 3, padding=1), nn.SiLU()]
        return nn.Sequential(nn.Conv2d(1, 16, 4, 2, 1), nn.SiLU(), *hidden, nn.Conv2d(16, 4, 1), nn.PixelShuffle(2))

    parts = examples(full.train[0][:20_000]), examples(full.validation[0][:1000]), examples(full.test[0][:2000])
    return lt.Task(
        "denoiser", model, *parts, optimizer=_adamw(0.01), steps=810, batch_size=12, loss=F.mse_loss, metric="loss"
    )


class Benchmark(NamedTuple):
    build: Callable[[Path], lt.Task]
    usual_peak: float

    @property
    def usual(self) -> str:
        return f"WARMUP(COSINE(k={self.usual_peak}), l=5%)"


TUNING = {
    "fashion": Benchmark(_fashion, 0.01),
    "overfit": Benchmark(_overfit, 0.001),
    "text": Benchmark(_text, 0.001),
    "regression": Benchmark(_regression, 0.001),
}
VERDICT = {
    "cifar": Benchmark(_cifar, 0.001),
    "sst2": Benchmark(_sst2, 0.001),
    "names": Benchmark(_names, 0.1),
    "fine-tune": Benchmark(_fine_tune, 0.0003),
}
FRESH = {
    "rows": Benchmark(_rows, 0.001),
    "denoiser": Benchmark(_denoiser, 0.001),
}
LONG = {
    "reviews": Benchmark(_reviews, 0.001),
    "autoencoder": Benchmark(_autoencoder, 0.001),
}
BENCHMARKS = TUNING | VERDICT | FRESH | LONG


@cache
def load(name: str, data: Path) -> lt.Task:
    task = BENCHMARKS[name].build(data)
    return replace(task, eval_every=task.steps)  # no method here looks at a run before its end
