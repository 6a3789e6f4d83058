"""Seeding Python, NumPy and torch before the script starts, and shifting the seeds that it sets itself."""

from __future__ import annotations

import itertools
import numbers
import random
from pathlib import Path
from typing import Any, Callable

from _lrbench_tools import rank, wrap

_APART = 1_000_003  # so that a shifted seed does not meet `seed + rank`, or the script's next fold


class Seeds:
    """A `shift` of 0 leaves the script's own seeds as they are. Generators that it seeds apart are never shifted."""

    def __init__(self, seed: int, shift: int, folder: Path) -> None:
        # Ranks differ, as they would unseeded, and so do trainings that follow one another.
        earlier = sum(file.stat().st_size for file in folder.glob(f"groups-{rank()}-*"))
        self._seed, self._shift = (1 + seed * _APART + rank() * 1009 + earlier) % 2**32, shift * _APART

    def actions(self) -> dict[str, Callable[[Any], None]]:
        self._take_over(random, "seed")
        return {"numpy.random": self._hook_numpy, "torch": self._hook_torch}

    def _hook_numpy(self, module: Any) -> None:
        counter = itertools.count()

        def seeded(original: Callable[..., Any], seed: Any = None) -> Any:
            return original([self._seed, next(counter)] if seed is None else seed)

        self._take_over(module, "seed")
        wrap(module, "default_rng", seeded)

    def _hook_torch(self, torch: Any) -> None:
        torch.default_generator.manual_seed(self._seed)
        torch.cuda.manual_seed_all(self._seed)
        if self._shift:
            for name in ("manual_seed", "cuda.manual_seed", "cuda.manual_seed_all"):
                wrap(torch, name, self._shifted)
            torch.random.manual_seed = torch.manual_seed

    def _take_over(self, module: Any, name: str) -> None:
        getattr(module, name)(self._seed)
        if self._shift:
            wrap(module, name, self._shifted)

    def _shifted(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        def shift(seed: Any) -> Any:
            return (int(seed) + self._shift) % 2**32 if isinstance(seed, numbers.Integral) else seed

        named = {name: shift(value) if name in ("seed", "a") else value for name, value in kwargs.items()}
        return original(*map(shift, args[:1]), *args[1:], **named)
