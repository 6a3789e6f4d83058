"""What a search can vary beside the peak. Each thing is one `Axis`, and `axes_of` lists those that a request asks for.

Effects are on the log score, so lower is better. Their unit is the task's own sensitivity: about what it costs to set
the peak an octave too low.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from lrbench_tune.planning.search.request import OptimizerChoice, SearchRequest
from lrbench_tune.planning.search.shapes import at_mean_rate_of, drawn_shapes
from lrbench_tune.policies import Policy, Recipe
from lrbench_tune.policies.length import Length
from lrbench_tune.policies.modern import WSD
from lrbench_tune.policies.optimizers import OptimizerKind, OptimizerSpec
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.policies.recipe import recipe_of


class Run(NamedTuple):
    """A trial of so many `steps`, which are that `share` of a full run, under an optimizer of that `kind`."""

    steps: int
    share: float
    kind: OptimizerKind
    overfit_epochs: float = 0  # of a full run, if the model is expected to learn its examples by heart

    @property
    def shortness(self) -> float:
        """From 0 for a full run to 1 for a ninth of it, or less."""
        return min(1, -math.log(self.share, 9))


@dataclass(frozen=True)
class Axis:
    """One thing that can vary.

    Attributes:
        values: The search starts at the first.
        apply: Gives the recipe that has a value. It is not called for the first value, unless `is_always_set`.
        prior: A value's expected effect.
        spread: How far its real effect may lie from that.
        carry: The correlation between its effects in two runs, of which one is three times as long.
        scale: A value's place on a line, on which those within 1 of each other act alike. None if they have no order.
        suits: Whether it can be varied in that recipe.
        is_always_set: Whether the first value is applied too, as the optimizer's is.
    """

    values: Sequence[Any]
    apply: Callable[[Recipe, Any, Run], Recipe]
    prior: Callable[[Any, Run], float]
    spread: float
    carry: float = 0.75
    scale: Callable[[Any], float] | None = None
    suits: Callable[[Recipe, Run], bool] = lambda recipe, run: True
    is_always_set: bool = False


def axes_of(request: SearchRequest) -> list[Axis]:
    """Return the axes that the request varies, in the order in which they are applied. The optimizer comes first."""
    axes = [_optimizer_axis(request)]
    if not request.kept_shape:
        axes.append(_shape_axis(request))
    if not (request.kept_shape or request.limits):
        axes += [WARM_UP, DECAY_SHARE]
    if "weight_decay" in request.vary:
        axes.append(WEIGHT_DECAY)
    if "embeddings" in request.vary and request.task.has_embeddings:
        axes.append(EMBEDDING_RATE)
    return axes


def _optimizer_axis(request: SearchRequest) -> Axis:
    def prior(optimizer: OptimizerChoice, run: Run) -> float:
        kind = request.kind(optimizer)
        effect = -(kind.promise or 0)
        if kind.averages:  # that flatters a short run, and hastens overfitting in a long one
            effect -= 1.5 * run.shortness
            effect += 1.5 * (1 - run.shortness) if run.overfit_epochs else 0
        return effect

    def apply(recipe: Recipe, optimizer: OptimizerChoice, run: Run) -> Recipe:
        return recipe_of(optimizer, recipe.policy)

    return Axis(request.optimizers, apply, prior, spread=1.3, carry=0.92, is_always_set=True)


def _shape_axis(request: SearchRequest) -> Axis:
    """Its first value, None, is the plain shape. Then come the database's recommendations, and random shapes."""
    stored = [with_peak(policy, 1) for policy in request.stored]

    def prior(shape: Policy | None, run: Run) -> float:
        if shape is None or request.limits:
            return 0
        short_run_bias = 0.5 * run.shortness  # short runs flatter shapes that hardly warm up or decay
        return (-0.3 if shape in stored else 1.5) - short_run_bias

    def apply(recipe: Recipe, shape: Policy, run: Run) -> Recipe:
        return _reshaped(recipe, shape, run)

    def suits(recipe: Recipe, run: Run) -> bool:
        return bool(request.limits) or not run.kind.averages

    return Axis([None, *stored, *drawn_shapes(request)], apply, prior, spread=1.2, suits=suits)


def _reshaped(recipe: Recipe, shape: Policy, run: Run) -> Recipe:
    return replace(recipe, policy=at_mean_rate_of(recipe.policy, shape, round(run.steps / run.share)))


def _is_wsd(recipe: Recipe, run: Run) -> bool:
    return isinstance(recipe.policy, WSD) and recipe.policy.warmup.unit == recipe.policy.decay.unit == "%"


def _with_warm_up(recipe: Recipe, percent: float, run: Run) -> Recipe:
    return _reshaped(recipe, WSD(1, Length(percent, "%"), Length(70, "%")), run)


def _with_decay_share(recipe: Recipe, percent: float, run: Run) -> Recipe:
    assert isinstance(recipe.policy, WSD)
    warmup = recipe.policy.warmup
    return _reshaped(recipe, WSD(1, warmup, Length(min(percent, 100 - warmup.value), "%")), run)


def _warm_up_prior(percent: float, run: Run) -> float:
    """A tenth is hard to beat, and a warm-up of a handful of steps is none."""
    return (0 if percent == 10 else 0.15) + (0.5 if percent * run.steps / 100 < 10 < 0.1 * run.steps else 0)


def _timescale_in(run: Run, timescale: float) -> float:
    """The best one grows with the length (Bergsma et al., 2025), and a full run's would swamp a miniature."""
    return timescale * math.sqrt(run.share)


def _with_timescale(recipe: Recipe, timescale: float, run: Run) -> Recipe:
    """Decay keeps the weights small, which makes the best peak higher."""
    timescale = _timescale_in(run, timescale)
    policy = with_peak(recipe.policy, recipe.policy.peak * (1 + timescale) ** 0.4, digits=6)
    optimizer = recipe.optimizer_spec or OptimizerSpec(run.kind.name)
    decay = timescale / (policy.peak * run.steps * (optimizer.decay_gain or 1))
    return recipe_of(replace(optimizer, weight_decay=float(f"{decay:.2g}")), policy)


def _timescale_prior(timescale: float, run: Run) -> float:
    """A parabola around the best, which Wang and Aitchison (2024) find to average over 1 to 5 epochs."""
    best = min(max(2, run.overfit_epochs / 3), 8) if run.overfit_epochs else 0.3
    here, there = math.log1p(_timescale_in(run, timescale)), math.log1p(best) * (1 - 1.2 * run.shortness)
    return (1 + run.shortness) * 0.9 * ((here - there) ** 2 - there**2)


# In per cent of the run
WARM_UP = Axis((10, 2, 30), _with_warm_up, _warm_up_prior, spread=0.25, scale=math.log, suits=_is_wsd)
DECAY_SHARE = Axis(
    (70, 40, 90),
    _with_decay_share,
    prior=lambda percent, run: 0.0003 * (percent - 75) ** 2 * (1 - run.shortness),
    spread=0.3,
    scale=lambda percent: percent / 50,
    suits=_is_wsd,
)
# As its timescale: peak × decay × steps. 0 stands for the task's own decay.
WEIGHT_DECAY = Axis(
    (0, 0.7, 2, 4, 8),
    _with_timescale,
    _timescale_prior,
    spread=1.5,
    scale=lambda timescale: math.log1p(timescale) / 2,
    suits=lambda recipe, run: bool(run.kind.decay_gain),
)
# As a factor on the peak
EMBEDDING_RATE = Axis(
    (1, 4),
    apply=lambda recipe, factor, run: replace(recipe, optimizer=run.kind.name, embedding_rate=factor),
    prior=lambda factor, run: -0.15 * math.log2(factor),
    spread=0.5,
    suits=lambda recipe, run: "embedding_rate" in run.kind.settings,
)
