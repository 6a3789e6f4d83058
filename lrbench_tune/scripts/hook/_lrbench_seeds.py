"""Seeds Python, NumPy and torch before the script starts, so that trials of an unseeded script start alike."""

from __future__ import annotations

import os
import random
import sys
import zlib
from pathlib import Path
from typing import Any, Callable

from _lrbench_tools import claim_number, rank, wrap

_PARENTS = "lrbench_tune_seed"  # a key of the data that multiprocessing sends to a new process


class Seeds:
    """Seeds each process by its place in the tree of processes, so that those that would differ still do."""

    def __init__(self, seed: int, folder: Path) -> None:
        program = zlib.crc32(Path(sys.argv[0]).name.encode(errors="replace"))
        self._place: tuple[int, ...] = (seed, rank(), program, claim_number(folder / f"starts-{rank()}-{program}"))
        self._children = self._generators = 0

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Seed Python at once, and map the name of each other module to the function that seeds it once imported."""
        random.seed(self._seed)
        os.register_at_fork(before=self._count_child, after_in_child=self._become_child)
        return {
            "numpy.random": self._hook_numpy,
            "torch": self._hook_torch,
            "multiprocessing.spawn": self._hook_spawning,
        }

    @property
    def _seed(self) -> int:
        return zlib.crc32(repr(self._place).encode())

    def _count_child(self) -> None:
        self._children += 1

    def _become_child(self) -> None:
        self._place += (self._children,)

    def _hook_numpy(self, module: Any) -> None:
        def seeded(original: Callable[..., Any], seed: Any = None) -> Any:
            self._generators += 1
            return original([self._seed, self._generators] if seed is None else seed)

        module.seed(self._seed)
        wrap(module, "default_rng", seeded)

    def _hook_torch(self, torch: Any) -> None:
        torch.default_generator.manual_seed(self._seed)
        torch.cuda.manual_seed_all(self._seed)

    def _hook_spawning(self, module: Any) -> None:
        def send(original: Callable[..., Any], name: str) -> Any:
            self._count_child()
            return {**original(name), _PARENTS: (*self._place, self._children)}

        def receive(original: Callable[..., Any], data: dict[str, Any]) -> Any:
            self._place = data.get(_PARENTS, self._place)
            if "torch" not in sys.modules:  # else a fork server has run the script's top, which may set seeds
                random.seed(self._seed)
            return original(data)

        wrap(module, "get_preparation_data", send)
        wrap(module, "prepare", receive)
