"""Search spaces of policies, as Tune configs."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ray import tune
from ray.tune.search.sample import Categorical

from lrbench_tune.errors import InputError, check_count, unknown
from lrbench_tune.policies import Policy, parse_policy
from lrbench_tune.policies.parameters import Draw
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.policies.sampling import COMPOSITE, FAMILIES, RandomDraw, draw_shape, functions_in

_LISTED_POLICIES = 256


class Space(dict[str, Any]):
    """The named functions, with peaks in `lr_range`. Every sample is `{"policy": text}`.

    Pass it as Tune's `config` or `param_space` for random search, `space.grid()` for grid search, and
    `OptunaSearch(space.define_by_run)` to let any Optuna sampler learn each function's parameters.
    """

    def __init__(self, functions: Iterable[str], lr_range: Sequence[float], warmup: bool = False) -> None:
        self.functions, self.lr_range, self.warmup = list(functions), tuple(lr_range), warmup
        known = [*functions_in(*FAMILIES), COMPOSITE]
        for name in self.functions or [""]:
            if name not in known:
                raise InputError(unknown("LR function", name, known))
        if len(self.lr_range) != 2 or not 0 < self.lr_range[0] <= self.lr_range[1] < math.inf:
            raise InputError(f"lr_range must be (low, high) with 0 < low <= high; got {lr_range}.")
        super().__init__(policy=_PolicyChoice(self.functions, self.lr_range, warmup))

    def define_by_run(self, trial: Draw) -> dict[str, str]:
        return {"policy": str(_draw(trial, self.functions, self.lr_range, self.warmup))}

    def grid(self, rates: int = 4, shapes: int = 1) -> dict[str, Any]:
        """Each function in up to `shapes` seeded shapes, at `rates` peaks evenly spread on a log scale."""
        check_count("rates", rates)
        check_count("shapes", shapes)
        policies = (
            with_peak(draw_shape(RandomDraw(seed), [name], self.warmup), float(peak))
            for name in self.functions
            for seed in range(shapes)
            for peak in np.geomspace(self.lr_range[0], self.lr_range[1], rates)
        )
        return {"policy": tune.grid_search(list(dict.fromkeys(map(str, policies))))}


class Table(dict[str, Any]):
    """A fixed list of policies, written for runs of `steps`, as a Tune grid."""

    def __init__(self, policies: Iterable[Policy | str], steps: int, optimizers: Sequence[str] = ()) -> None:
        self.policies, self.steps, self.optimizers = (list(map(parse_policy, policies)), steps, list(optimizers))
        super().__init__(policy=tune.grid_search(list(map(str, self.policies))))
        if optimizers:
            self["optimizer"] = tune.grid_search(self.optimizers)


def _draw(source: Draw, functions: Sequence[str], lr_range: Sequence[float], warmup: bool) -> Policy:
    peak = source.suggest_float("peak", lr_range[0], lr_range[1], log=True)
    return with_peak(draw_shape(source, functions, warmup), peak)


class _PolicyChoice(Categorical):
    """Tune's random search draws afresh. Searchers that convert a config cannot express "this parameter
    only with that function", so they choose among `categories`, a fixed sample."""

    def __init__(self, functions: Sequence[str], lr_range: Sequence[float], warmup: bool) -> None:
        self._definition = (functions, lr_range, warmup)
        super().__init__(list(dict.fromkeys(map(self._policy, range(_LISTED_POLICIES)))))

    def sample(self, config: Any = None, size: int = 1, random_state: Any = None) -> Any:
        seeds = tune.randint(0, 2**31 - 1)
        policies = [self._policy(seeds.sample(random_state=random_state)) for _ in range(size)]
        return policies if size > 1 else policies[0]

    def is_valid(self, value: Any) -> bool:
        return isinstance(value, str)

    def _policy(self, seed: int) -> str:
        return str(_draw(RandomDraw(seed), *self._definition))
