"""Seeds, saves and restores the global random generators of Python, NumPy and torch, which users' code draws from."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

CPU = torch.device("cpu")
_ACCELERATORS = ("cuda", "mps")


def derive_seed(*parts: object) -> int:
    """Hash the parts into a seed, so that seed 1 in epoch 0 does not repeat seed 0 in epoch 1."""
    return int.from_bytes(hashlib.blake2s(repr(parts).encode(), digest_size=4).digest(), "big")


def seed_generators(seed: int, device: torch.device) -> None:
    """Seed the global generators of Python, NumPy and torch, and that of the device."""
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)
    if device.type in _ACCELERATORS:
        torch.get_device_module(device).manual_seed(seed)


def generator_states(device: torch.device) -> dict[str, Any]:
    """Return the global generators' states, in a form that `torch.load` reads with `weights_only=True`."""
    algorithm, keys, *rest = np.random.get_state()
    states = {
        "python": random.getstate(),
        "numpy": (algorithm, np.asarray(keys).tolist(), *rest),
        "torch": torch.get_rng_state(),
    }
    if device.type in _ACCELERATORS:
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return states


def restore_generators(states: dict[str, Any], device: torch.device) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.set_rng_state(states["torch"])
    if device.type in states:
        torch.get_device_module(device).set_rng_state(states[device.type], device)


@contextmanager
def seeded(*parts: object, device: torch.device = CPU) -> Iterator[None]:
    """Seed the global generators from `parts` for the block, and restore their states after it."""
    states = generator_states(device)
    seed_generators(derive_seed(*parts), device)
    try:
        yield
    finally:
        restore_generators(states, device)
