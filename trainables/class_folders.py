"""Reads images that are sorted into a folder for each class, as ImageNet's are."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lrbench_tune import InputError
from trainables.sources import split_rows

MOST_BYTES_IN_MEMORY = 1 << 30  # each worker holds a copy
_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".webp", ".tif", ".tiff", ".ppm", ".pgm")
_PART_NAMES = {
    "train": ("train", "training"),
    "validation": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}
_UNREADABLE = (OSError, ValueError, SyntaxError, Image.DecompressionBombError)

logger = logging.getLogger("lrbench_tune")


class ImageFiles(Dataset[tuple[Tensor, int]]):
    """Loads each image as RGB bytes, scaled and cropped to a square of `size`."""

    def __init__(self, files: Sequence[tuple[str, int]], size: int) -> None:
        self.files, self.size = files, size

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, row: int) -> tuple[Tensor, int]:
        path, label = self.files[row]
        try:
            with Image.open(path) as stored:
                stored.draft("RGB", (self.size, self.size))
                image = ImageOps.exif_transpose(stored)
                if image.mode.startswith("I"):  # 16 bits, which a plain conversion would clip to white
                    image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
                image = image.convert("RGBA") if image.mode == "P" else image
                square = ImageOps.fit(image.convert("RGB"), (self.size, self.size))
        except _UNREADABLE as error:
            raise InputError(f"{path} is not a readable image ({error}). Remove it.") from None
        return torch.from_numpy(np.array(square)).permute(2, 0, 1), label

    def split(self) -> tuple["ImageFiles", "ImageFiles"]:
        """Split the images into a training and a validation set, in the same way on every machine."""
        kept, held = ([self.files[row] for row in rows.tolist()] for rows in split_rows(len(self)))
        return ImageFiles(kept, self.size), ImageFiles(held, self.size)

    def as_task_data(self, batch_size: int, training: bool = False) -> Any:
        """Return tensors if they fit in memory, or else a function for a DataLoader on the trial's spare CPUs."""
        if len(self) * 3 * self.size**2 <= MOST_BYTES_IN_MEMORY:
            return self.in_memory()
        return lambda: DataLoader(
            self,
            min(batch_size, len(self)),
            shuffle=training,
            drop_last=training,
            num_workers=min(8, torch.get_num_threads() - 1),
        )

    def in_memory(self) -> tuple[Tensor, Tensor]:
        """Load all the images and labels as tensors, skipping unreadable files with a warning."""
        images = torch.empty(len(self), 3, self.size, self.size, dtype=torch.uint8)
        labels: list[int] = []
        problems = []
        for row in range(len(self)):
            try:
                images[len(labels)], label = self[row]
                labels.append(label)
            except InputError as error:
                problems.append(error)
        if not labels:
            raise problems[0]
        if problems:
            logger.warning("Left out %d unreadable images. The first: %s", len(problems), problems[0])
        return images[: len(labels)], torch.tensor(labels)


def has_class_folders(root: Path) -> bool:
    """Return whether `root` has a training folder with subfolders."""
    train = _parts(root).get("train")
    return bool(train and _subfolders(train))


def list_images(root: Path, size: int) -> tuple[dict[str, ImageFiles], int]:
    """Return the images of "train" and of any "validation" and "test" set, and the number of classes.

    `root` holds the class folders, or folders such as train/, val/ and test/ that do.
    """
    parts = _parts(root) if has_class_folders(root) else {"train": root}
    found = {part: _images_by_class(folder) for part, folder in parts.items()}
    labels = {name: label for label, name in enumerate(found["train"])}
    if len(labels) < 2:
        raise InputError(f"{parts['train']} needs a folder of images for each of at least two classes.")
    for part, classes in found.items():
        if unknown := classes.keys() - labels:
            raise InputError(f"{parts[part]} has the class {min(unknown)}, which training lacks. Add or remove it.")
        if not classes:
            logger.warning("Left out %s: its images are not sorted into class folders.", parts[part])
    files = {
        part: [(path, labels[name]) for name in classes for path in classes[name]] for part, classes in found.items()
    }
    return {part: ImageFiles(listed, size) for part, listed in files.items() if listed}, len(labels)


def _parts(root: Path) -> dict[str, Path]:
    folders = {folder.name.lower(): folder for folder in _subfolders(root)}
    return {part: folders[name] for part, names in _PART_NAMES.items() for name in names if name in folders}


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_dir() and not _is_hidden(path.name))


def _images_by_class(folder: Path) -> dict[str, list[str]]:
    classes = {}
    for class_folder in _subfolders(folder):
        paths = []
        for parent, subfolders, names in os.walk(class_folder):
            subfolders[:] = [name for name in subfolders if not _is_hidden(name)]
            paths += [f"{parent}{os.sep}{n}" for n in names if n.lower().endswith(_SUFFIXES) and not _is_hidden(n)]
        if paths:
            classes[class_folder.name] = sorted(paths)
    return classes


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")
