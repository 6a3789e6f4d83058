"""Estimates M-opt, the best learning rate, from three consecutive parameter vectors (Wu and Liu, 2022, formula 7)."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lrbench_tune.results.record import MOptPoint


class MOptProbe:
    """Measures η* = η·‖θ₁ − θ₀‖₁ / ‖2θ₁ − θ₀ − θ₂‖₁ over the last two of every `every` updates.

    It only reads the weights, and holds copies of them during those two updates alone.
    """

    def __init__(self, weights: Iterable[Tensor], every: int) -> None:
        self._weights = [weight for weight in weights if weight.requires_grad]
        self._every = every
        self._copies: list[list[Tensor]] = []
        self.points: list[MOptPoint] = []

    def before_update(self, step: int) -> None:
        """Copy the weights if this update is one of the two that are measured."""
        if step % self._every == self._every - 2 + len(self._copies):
            self._copies.append([weight.detach().clone() for weight in self._weights])

    @torch.no_grad()
    def after_update(self, step: int, rate: float) -> None:
        """Append an estimate to `points` if this update was the second of the two."""
        if len(self._copies) < 2:
            return
        moved = turned = 0.0
        for first, second, third in zip(*self._copies, self._weights, strict=True):
            change, precise = second - first, torch.float32 if first.is_mps else torch.float64
            moved += change.abs().sum(dtype=precise)
            turned += (change - (third - second)).abs().sum(dtype=precise)
        self._copies = []
        if turned and math.isfinite(optimal := rate * float(moved / turned)):
            self.points.append(MOptPoint(step + 1, rate, optimal))

    def state_dict(self) -> dict[str, Any]:
        return {"points": [tuple(point) for point in self.points], "copies": self._copies}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.points = [MOptPoint(*point) for point in state["points"]]
        self._copies = [[copy.to(self._weights[0].device) for copy in copies] for copies in state["copies"]]
