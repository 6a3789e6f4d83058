"""Where a search gets its shapes: a few known to be strong, then Optuna's. A shape is a policy whose peak is 1."""

import math
import statistics
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache

import optuna

from lrbench_tune.policies import Policy, parse_policy
from lrbench_tune.policies.optimizers import OptimizerKind
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.policies.sampling import COMPOSITE, FAMILIES, RandomDraw, draw_shape, functions_in

_STRONG = (
    "WSD(k=1, warmup=10%, decay=40%)",
    "WARMUP(LINEAR(k=1), l=10%)",
    "WARMUP(LINEAR(k=1), l=30%)",
    "WARMUP(COSINE(k=1), l=5%)",
)
_STRONG_WITH_AVERAGING = ("WARMUP(FIX(k=1), l=10%)", "WARMUP(FIX(k=1), l=30%)")
_RANDOM_PROPOSALS = 4
_LEAST_FILL = 1 / 3  # a shape that is mostly low must not get a peak that diverges


@dataclass(frozen=True)
class Limits:
    """What a search may propose, when the user gives it a space."""

    functions: Sequence[str]
    lr_range: Sequence[float]
    warmup: bool


def strong_shapes(optimizer: OptimizerKind) -> list[Policy]:
    return list(map(parse_policy, _STRONG_WITH_AVERAGING if optimizer.averages else _STRONG))


class Shapes:
    """All are written for a full run, of `steps`. A `kept` one is the only one."""

    def __init__(self, steps: int, limits: Limits | None, seed: int, kept: Policy | None = None) -> None:
        self._steps, self._limits, self._seed, self.kept = steps, limits, seed, kept
        self._open: list[optuna.Trial] = []

    def strong(self, optimizer: OptimizerKind) -> list[Policy]:
        """The first is the optimizer's plain shape."""
        if self.kept:
            return [self.kept]
        if self._limits:
            return [draw_shape(RandomDraw(self._seed), self._limits.functions, self._limits.warmup)]
        return strong_shapes(optimizer)

    def policy(self, optimizer: OptimizerKind, shape: Policy | None, rate: float) -> Policy:
        """The shape at the mean rate of the plain one with that peak. Between shapes, the mean carries over best."""
        plain = self.strong(optimizer)[0]
        peak = float(f"{rate * _fill(plain, self._steps) / _fill(shape or plain, self._steps):.3g}")
        low, high = self._limits.lr_range if self._limits else (0, math.inf)
        return with_peak(shape or plain, min(max(peak, low), high))

    def as_variant(self, optimizer: OptimizerKind, policy: Policy) -> tuple[Policy | None, float]:
        """The shape and rate for which `policy` returns this one."""
        shape, plain = with_peak(policy, 1), self.strong(optimizer)[0]
        return None if shape == plain else shape, policy.peak * _fill(shape, self._steps) / _fill(plain, self._steps)

    def propose(self, count: int) -> list[Policy]:
        limits = self._limits or Limits([*functions_in(*FAMILIES), COMPOSITE], (), warmup=True)
        with _quiet_optuna():
            self._open = [self._study.ask() for _ in range(count)]
            return [draw_shape(trial, limits.functions, limits.warmup) for trial in self._open]

    def tell(self, badness: Sequence[float | None]) -> None:
        """The results of the last proposals, in their order."""
        with _quiet_optuna():
            for trial, value in zip(self._open, badness, strict=True):
                self._study.tell(trial, math.inf if value is None else value)

    @cached_property
    def _study(self) -> optuna.Study:
        sampler = optuna.samplers.TPESampler(seed=self._seed % 2**32, n_startup_trials=_RANDOM_PROPOSALS)
        return optuna.create_study(direction="minimize", sampler=sampler)


@lru_cache(1000)
def _fill(shape: Policy, steps: int) -> float:
    """Its mean rate over its peak."""
    mean = statistics.fmean(shape.lr(step, steps) for step in range(0, steps, math.ceil(steps / 200)))
    return max(_LEAST_FILL, mean / shape.peak)


@contextmanager
def _quiet_optuna() -> Iterator[None]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(level)
