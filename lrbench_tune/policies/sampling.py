"""Samples shapes from the LR functions' search ranges. A shape is a policy whose peak is 1."""

import math
import random
from collections.abc import Sequence
from typing import Any

from lrbench_tune.policies.composite import Composite, Stage
from lrbench_tune.policies.function import FUNCTIONS
from lrbench_tune.policies.length import Clock, Length
from lrbench_tune.policies.modern import WARMUP
from lrbench_tune.policies.parameters import Draw
from lrbench_tune.policies.policy import Policy, with_peak

COMPOSITE = "composite"
FAMILIES = ("fixed", "decaying", "cyclic", "modern")


def functions_in(*families: str) -> list[str]:
    """Return the names of the LR functions in these families."""
    return [name for name, function in FUNCTIONS.items() if function.family in families]


def draw_shape(source: Draw, names: Sequence[str], warmup: bool = False, prefix: str = "") -> Policy:
    """Sample a shape of one of the named functions, or "composite". `warmup` may add one if it starts at its peak."""
    name = source.suggest_categorical(f"{prefix}function", list(names))
    shape = _draw_composite(source) if name == COMPOSITE else FUNCTIONS[name].draw(source, prefix)
    if warmup and math.isclose(shape.lr(0, 1000), 1) and source.suggest_categorical("warmup", [True, False]):
        return WARMUP.draw(source, policy=shape)
    return shape


def _draw_composite(source: Draw) -> Policy:
    """Sample two or three stages of the paper's functions, each with a lower peak than the last."""
    count = source.suggest_categorical("stages", [2, 3])
    first_end = round(source.suggest_float("first_stage", 40, 85))
    ends = [first_end, (first_end + 100) // 2, 100] if count == 3 else [first_end, 100]
    drop = source.suggest_float("drop", 0.1, 1, log=True)
    stages, start = [], 0
    for number, end in enumerate(ends):
        shape = draw_shape(source, functions_in("fixed", "decaying", "cyclic"), prefix=f"stage{number + 1}.")
        stages.append(Stage(Length(end, "%"), with_peak(within_share(shape, end - start), drop**number)))
        start = end
    return Composite(tuple(stages))


def within_share(shape: Policy, percent: float) -> Policy:
    """Squeeze a shape whose lengths are in per cent of the run into a stage that takes `percent` of it."""

    def squeeze(length: Length) -> Length:
        return Length(float(f"{length.value * percent / 100:.6g}"), "%") if length.unit == "%" else length

    return shape._map(lambda rate: rate, squeeze)


def typical_shape(name: str, steps: int) -> Policy:
    """Return the named function over this many steps, with every parameter in the middle of its search range."""
    clock = Clock(steps, steps)
    return FUNCTIONS[name].draw(_MiddleDraw())._map(lambda rate: rate, lambda length: Length(clock.steps(length)))


class _MiddleDraw:
    def suggest_float(self, name: str, low: float, high: float, *, log: bool = False) -> float:
        return math.sqrt(low * high) if log else (low + high) / 2

    def suggest_categorical(self, name: str, choices: Sequence[Any]) -> Any:
        return choices[len(choices) // 2]


class RandomDraw:
    """Samples each parameter independently at random, from a seed."""

    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)

    def suggest_float(self, name: str, low: float, high: float, *, log: bool = False) -> float:
        share = self._random.random()
        return low * (high / low) ** share if log else low + (high - low) * share

    def suggest_categorical(self, name: str, choices: Sequence[Any]) -> Any:
        return self._random.choice(choices)
