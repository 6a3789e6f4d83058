"""`search` and its peers. Each chooses a recipe on validation data, for a budget in full runs."""

import itertools
import math
import random
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import optuna
from in_process import Gym

import lrbench_tune as lt
from lrbench_tune.metrics import TRAINING_LOSS
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.search.levers import LEVERS
from lrbench_tune.policies.optimizers import OPTIMIZERS
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.tuning.space import strong_shapes

SCHEDULE_FREE_DEFAULTS = "adamw-schedule-free(weight_decay=0.0812) @ WARMUP(FIX(k=0.0025), l=2%)"  # AlgoPerf's
_GRID_SHAPES = ("WSD(k=1, warmup=10%, decay=40%)", "WARMUP(LINEAR(k=1), l=10%)")


def merit(gym: Gym, recipe: str, seed: int) -> float:
    value = gym.full_run(recipe, seed).metrics.get(gym.profile.metric)
    return -math.inf if value is None else gym.profile.goal.merit(value)


def search(gym: Gym, usual: str, seed: int, budget: float, vary: tuple[str, ...] = LEVERS) -> str:
    """With the usual recipe as its baseline, whose run is part of the budget."""
    request = Search(task=gym.profile, budget=budget, baseline=usual, seed=seed, vary=vary, predicts=budget <= 1)
    return str(gym.follow(request).recommended)


def search_by_training_loss(gym: Gym, usual: str, seed: int, budget: float) -> str:
    """As for a script with no evaluation in reach. Nothing is known of a script's examples or epochs either."""
    unknown = dict.fromkeys(("steps_per_epoch", "batch_size", "validation_size"))
    task = replace(gym.profile, miniature_metric=TRAINING_LOSS, **unknown)
    return str(
        gym.follow(Search(task=task, budget=budget, baseline=usual, seed=seed, vary=LEVERS, predicts=True)).recommended
    )


def grid_rates(gym: Gym, usual: str) -> dict[str, list[float]]:
    """For each optimizer, peaks a factor of 2 apart."""
    rates = {name: [0.0005 * 2**n for n in range(9)] for name in ("adamw", "muon", "adamw-schedule-free")}
    own = {"momentum": [lt.parse_policy(usual).peak * 2**n for n in range(-1, 7)]}
    return rates | (own if gym.profile.optimizer == "momentum" else {})


def grid_recipe(steps: int, optimizer: str, shape: lt.Policy, peak: float, timescale: float | None) -> str:
    policy, steps = with_peak(shape, peak), steps * (10 if optimizer == "momentum" else 1)
    return str(lt.Recipe(policy, optimizer, timescale and float(f"{timescale / (policy.peak * steps):.3g}")))


def grid(gym: Gym, usual: str, seed: int, budget: int) -> str:
    """135 recipes, or 183 for a task on SGD, all on seed 0."""
    recipes = [
        grid_recipe(gym.profile.steps, optimizer, shape, peak, timescale)
        for optimizer, peaks in grid_rates(gym, usual).items()
        for shape in (
            strong_shapes(OPTIMIZERS[optimizer])[:1] if "free" in optimizer else map(lt.parse_policy, _GRID_SHAPES)
        )
        for peak in peaks
        for timescale in (None, 2, 8)
    ]
    return max(recipes, key=lambda recipe: merit(gym, recipe, 0))


def tuned(gym: Gym, usual: str, seed: int = 0, budget: int = 0) -> str:
    """The best of the grid's peaks and shapes under the task's own optimizer and weight decay."""
    peaks = grid_rates(gym, usual)[gym.profile.optimizer]
    policies = [str(with_peak(lt.parse_policy(shape), peak)) for shape in _GRID_SHAPES for peak in peaks]
    return max(policies, key=lambda policy: merit(gym, policy, 0))


def search_from_tuned(gym: Gym, usual: str, seed: int, budget: float) -> str:
    return search(gym, tuned(gym, usual), seed, budget)


def steps_in_the_time_of_tuned(gym: Gym, usual: str, recipe: str) -> int:
    """Each is timed by its quickest of three runs, which others' use of the machine has disturbed least."""
    ours, theirs = (min(gym.full_run(each, seed).seconds for seed in range(3)) for each in (recipe, tuned(gym, usual)))
    return round(gym.profile.steps * min(1, theirs / ours))


def untuned_muon(gym: Gym, usual: str, seed: int, budget: int) -> str:
    """At three times the usual rate, which for a task on SGD is taken to be Adam's."""
    peak = lt.parse_policy(usual).peak if gym.profile.optimizer == "adamw" else OPTIMIZERS["adamw"].usual_rate
    return f"muon @ WSD(k={3 * peak:.3g}, warmup=10%, decay=40%)"


def tpe(gym: Gym, usual: str, seed: int, budget: int) -> str:
    """Over the grid's optimizers and ranges, and the search's shapes. One trial at a time, so it has seen them all."""
    rates, tried = grid_rates(gym, usual), {}

    def objective(trial: optuna.Trial) -> float:
        optimizer = trial.suggest_categorical("optimizer", list(rates))
        peak = trial.suggest_float(
            f"peak {optimizer == 'momentum'}", rates[optimizer][0], rates[optimizer][-1], log=True
        )
        shapes = strong_shapes(OPTIMIZERS[optimizer])
        shape = shapes[trial.suggest_categorical(f"shape of {len(shapes)}", range(len(shapes)))]
        decays = trial.suggest_categorical("decays", [False, True])
        recipe = grid_recipe(
            gym.profile.steps,
            optimizer,
            shape,
            peak,
            trial.suggest_float("timescale", 1, 16, log=True) if decays else None,
        )
        tried[recipe] = merit(gym, recipe, seed)
        return tried[recipe]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=5)
    optuna.create_study(direction="maximize", sampler=sampler).optimize(objective, n_trials=budget)
    return max(tried, key=tried.__getitem__)


def asha(gym: Gym, usual: str, seed: int, budget: int) -> str:
    """Tune's ASHAScheduler over random recipes from TPE's space, one trial at a time, until the steps are spent."""
    from ray.tune.schedulers import ASHAScheduler

    steps, goal, rates, draw = gym.profile.steps, gym.profile.goal, grid_rates(gym, usual), random.Random(seed)
    rungs = [steps // 9, steps // 9 * 3, steps]
    scheduler = ASHAScheduler("step", "merit", "max", max_t=steps, grace_period=rungs[0], reduction_factor=3)
    left, reached = budget * steps, {}
    while left >= rungs[0]:
        optimizer = draw.choice(list(rates))
        peak = rates[optimizer][0] * (rates[optimizer][-1] / rates[optimizer][0]) ** draw.random()
        timescale = draw.choice([None, 16 ** draw.random()])
        recipe = grid_recipe(steps, optimizer, draw.choice(strong_shapes(OPTIMIZERS[optimizer])), peak, timescale)
        trial = SimpleNamespace(trial_id=recipe)
        scheduler.on_trial_add(None, trial)
        for before, rung in itertools.pairwise([0, *rungs]):
            if rung - before > left:
                break
            left -= rung - before
            value = gym.beginning(recipe, seed, rung).metrics.get(goal.name)
            if value is None:
                break
            reached[recipe] = rung, goal.merit(value)
            if scheduler.on_trial_result(None, trial, {"step": rung, "merit": goal.merit(value)}) == scheduler.STOP:
                break
    return max(reached, key=reached.__getitem__)


def bisected(gym: Gym, usual: str, seed: int, budget: int) -> str:
    """Warm-up–stable–decay from three times the usual peak: steps of √10 until the best is inside, then bisection."""
    tried: dict[float, float] = {}
    power = math.log10(3 * lt.parse_policy(usual).peak)

    def policy(power: float) -> str:
        return f"WSD(k={10**power:.3g}, warmup=10%, decay=40%)"

    for _ in range(budget):
        tried[power] = merit(gym, policy(power), seed)
        best, powers = max(tried, key=tried.__getitem__), sorted(tried)
        if best in (powers[0], powers[-1]):
            power = best + (0.5 if best == powers[-1] else -0.5)
        else:
            neighbours = powers[powers.index(best) - 1], powers[powers.index(best) + 1]
            power = (best + max(neighbours, key=lambda other: (round(abs(other - best), 6), tried[other]))) / 2
    return policy(best)


class Method(NamedTuple):
    title: str
    choose: Callable[[Gym, str, int, int], str]
    budgets: list[float]
    length: Callable[[Gym, str, str], int] | None = None  # of the runs that score its choice, if not the task's own


METHODS = {
    "usual": Method("The usual recipe", lambda gym, usual, seed, budget: usual, [1]),
    "all": Method("`search --vary all`", search, [6, 3, 2, 1, 0.5]),
    "training-loss": Method("`search --predict --vary all`, by training loss", search_by_training_loss, [1]),
    "schedule": Method("`search`", partial(search, vary=LEVERS[:1]), [6]),
    "bisected": Method("WSD, bracketed and bisected", bisected, [6]),
    "schedule-free": Method("Schedule-Free's defaults", lambda *_: SCHEDULE_FREE_DEFAULTS, [1]),
    "muon": Method("An untuned Muon", untuned_muon, [0]),
    "tuned": Method("Grid over peaks and shapes", tuned, [18]),
    "from-tuned": Method("`search --predict --vary all`, from that", search_from_tuned, [0.5]),
    "equal-time": Method("The same, cut to equal time", search_from_tuned, [0.5], steps_in_the_time_of_tuned),
    "tpe": Method("TPE over recipes", tpe, [6, 30]),
    "asha": Method("Tune's ASHA over recipes", asha, [3, 6]),
    "grid": Method("Grid over recipes", grid, [135]),
}
