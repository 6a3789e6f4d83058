"""Search spaces of policies and of recipes, as Tune configs."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from ray import tune
from ray.tune.search.sample import Categorical

from lrbench_tune.errors import InputError, check_count, unknown
from lrbench_tune.policies import Policy, Recipe, parse_policy
from lrbench_tune.policies.optimizers import OPTIMIZERS, OptimizerKind
from lrbench_tune.policies.parameters import Draw
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.policies.sampling import COMPOSITE, FAMILIES, RandomDraw, draw_shape, functions_in

_LISTED_POLICIES = 256
_STRONG = (
    "WSD(k=1, warmup=10%, decay=40%)",
    "WARMUP(LINEAR(k=1), l=10%)",
    "WARMUP(LINEAR(k=1), l=30%)",
    "WARMUP(COSINE(k=1), l=5%)",
)
_STRONG_WITH_AVERAGING = ("WARMUP(FIX(k=1), l=10%)", "WARMUP(FIX(k=1), l=30%)")


def strong_shapes(optimizer: OptimizerKind) -> list[Policy]:
    """Return a few policies with a peak of 1 that are hard to beat under that optimizer."""
    return list(map(parse_policy, _STRONG_WITH_AVERAGING if optimizer.averages else _STRONG))


class Space(dict[str, Any]):
    """A search space of the named LR functions, with peaks in `lr_range`. Every sample is `{"policy": text}`.

    Pass it as Tune's `config` or `param_space` for random search, `space.grid()` for grid search, and
    `OptunaSearch(space.define_by_run)` to let any Optuna sampler learn each function's parameters.
    """

    def __init__(self, functions: Iterable[str], lr_range: Sequence[float], warmup: bool = False) -> None:
        self.functions, self.lr_range, self.warmup = list(functions), tuple(lr_range), warmup
        known = [*functions_in(*FAMILIES), COMPOSITE]
        for name in self.functions or [""]:
            if name not in known:
                raise InputError(unknown("LR function", name, known))
        _check_range("lr_range", self.lr_range)
        super().__init__(
            policy=_Choice(partial(_draw, functions=self.functions, lr_range=self.lr_range, warmup=warmup))
        )

    def define_by_run(self, trial: Draw) -> dict[str, str]:
        return {"policy": str(_draw(trial, self.functions, self.lr_range, self.warmup))}

    def grid(self, rates: int = 4, shapes: int = 1) -> dict[str, Any]:
        """Return a Tune grid: each function in up to `shapes` seeded shapes, at `rates` log-spaced peaks."""
        check_count("rates", rates)
        check_count("shapes", shapes)
        policies = (
            with_peak(draw_shape(RandomDraw(seed), [name], self.warmup), float(peak))
            for name in self.functions
            for seed in range(shapes)
            for peak in np.geomspace(self.lr_range[0], self.lr_range[1], rates)
        )
        return {"policy": tune.grid_search(list(dict.fromkeys(map(str, policies))))}


class RecipeSpace(dict[str, Any]):
    """A search space of optimizers, each with a strong shape at a peak in `lr_range`. It is used as a Space is.

    The weight decay is the task's, or one in `weight_decay_range`. Every sample is `{"recipe": text}`.
    """

    def __init__(
        self, optimizers: Iterable[str], lr_range: Sequence[float], weight_decay_range: Sequence[float]
    ) -> None:
        self.optimizers, self.lr_range, self.weight_decay_range = list(optimizers), lr_range, weight_decay_range
        for name in self.optimizers or [""]:
            if name not in OPTIMIZERS:
                raise InputError(unknown("optimizer", name, OPTIMIZERS))
        _check_range("lr_range", lr_range)
        _check_range("weight_decay_range", weight_decay_range)
        super().__init__(recipe=_Choice(partial(_draw_recipe, self.optimizers, lr_range, weight_decay_range)))

    def define_by_run(self, trial: Draw) -> dict[str, str]:
        return {"recipe": str(_draw_recipe(self.optimizers, self.lr_range, self.weight_decay_range, trial))}

    def grid(self, rates: int = 4, decays: int = 2) -> dict[str, Any]:
        """Return a Tune grid: each optimizer at `rates` peaks, with the task's weight decay and `decays` others."""
        check_count("rates", rates)
        check_count("decays", decays, least=0)
        recipes = (
            Recipe(with_peak(strong_shapes(OPTIMIZERS[name])[0], float(peak)), name, decay and float(f"{decay:.3g}"))
            for name in self.optimizers
            for peak in np.geomspace(self.lr_range[0], self.lr_range[1], rates)
            for decay in (None, *np.geomspace(self.weight_decay_range[0], self.weight_decay_range[1], decays))
        )
        return {"recipe": tune.grid_search(list(dict.fromkeys(map(str, recipes))))}


class Table(dict[str, Any]):
    """A fixed list of policies, written for runs of `steps`, as a Tune grid."""

    def __init__(self, policies: Iterable[Policy | str], steps: int, optimizers: Sequence[str] = ()) -> None:
        self.policies, self.steps, self.optimizers = (list(map(parse_policy, policies)), steps, list(optimizers))
        super().__init__(policy=tune.grid_search(list(map(str, self.policies))))
        if optimizers:
            self["optimizer"] = tune.grid_search(self.optimizers)


def _check_range(name: str, bounds: Sequence[float]) -> None:
    if len(bounds) != 2 or not 0 < bounds[0] <= bounds[1] < math.inf:
        raise InputError(f"{name} must be (low, high) with 0 < low <= high; got {bounds}.")


def _draw_recipe(optimizers: Sequence[str], lr_range: Sequence[float], decays: Sequence[float], source: Draw) -> Recipe:
    name = source.suggest_categorical("recipe.optimizer", list(optimizers))
    shapes = strong_shapes(OPTIMIZERS[name])
    shape = shapes[source.suggest_categorical(f"recipe.{name}.shape", list(range(len(shapes))))]
    policy = with_peak(shape, source.suggest_float("peak", lr_range[0], lr_range[1], log=True))
    if source.suggest_categorical("recipe.keeps_decay", [True, False]):
        return Recipe(policy, name)
    return Recipe(policy, name, float(f"{source.suggest_float('recipe.decay', decays[0], decays[1], log=True):.3g}"))


def _draw(source: Draw, functions: Sequence[str], lr_range: Sequence[float], warmup: bool) -> Policy:
    peak = source.suggest_float("peak", lr_range[0], lr_range[1], log=True)
    return with_peak(draw_shape(source, functions, warmup), peak)


class _Choice(Categorical):
    """A Tune domain from which random search draws afresh, and other searchers choose among a fixed sample.

    Searchers that convert a config cannot express "this parameter only with that function".
    """

    def __init__(self, draw: Callable[[Draw], object]) -> None:
        self._draw = draw
        super().__init__(list(dict.fromkeys(map(self._policy, range(_LISTED_POLICIES)))))

    def sample(self, config: Any = None, size: int = 1, random_state: Any = None) -> Any:
        seeds = tune.randint(0, 2**31 - 1)
        policies = [self._policy(seeds.sample(random_state=random_state)) for _ in range(size)]
        return policies if size > 1 else policies[0]

    def is_valid(self, value: Any) -> bool:
        return isinstance(value, str)

    def _policy(self, seed: int) -> str:
        return str(self._draw(RandomDraw(seed)))
