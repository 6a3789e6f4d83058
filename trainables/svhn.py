"""Reads SVHN's cropped digits from its official MATLAB files."""

from pathlib import Path

import torch

from lrbench_tune import InputError
from trainables.sources import Examples, data_folder, download, find


def read_svhn(data: str | Path | None) -> tuple[Examples, Examples]:
    """Return the training and test sets from the folder `data`, or else download them through torchvision."""
    return _read(data, "train"), _read(data, "test")


def _read(data: str | Path | None, part: str) -> Examples:
    from scipy.io import matlab  # slow to import, and needed only here

    path = find(data_folder(data) if data else download("SVHN", split=part), f"{part}_32x32.mat")
    try:
        content = matlab.loadmat(path)
        images, labels = torch.tensor(content["X"]).permute(3, 2, 0, 1), torch.tensor(content["y"]).flatten()
    except (matlab.MatReadError, OSError, KeyError, ValueError, IndexError) as error:
        raise InputError(f"{path} is not a whole SVHN file ({error}). Fetch it again.") from None
    return images.contiguous(), labels.long() % 10  # the digit 0 has the label 10
