"""`compare` beside a full grid over setting and rate, and Optuna's TPE at the same cost, on two held-out tasks."""

import math
import statistics
from dataclasses import replace
from functools import partial
from pathlib import Path

import optuna
import quality_tasks
from common import arguments, print_table
from in_process import Gym

import lrbench_tune as lt
from lrbench_tune.planning.plan import Agenda
from lrbench_tune.planning.plans.compare import Compare

SEARCH_SEEDS, FRESH_SEEDS = (0, 1, 2), (100, 101)
OCTAVES = 9  # rates in the grid, a factor of 2 apart, from the usual one upward
Choice = tuple[str, str]  # a setting and a recipe


def settings_of(data: Path) -> dict[str, dict[str, lt.Task]]:
    """The batch sizes get the same number of examples, and the widths the same number of steps."""
    cifar, names = quality_tasks.load("cifar", data), quality_tasks.load("names", data)
    steps = {batch: cifar.steps * cifar.batch_size // batch for batch in (24, 96, 384)}
    return {
        "cifar": {
            f"batch {batch}": replace(cifar, batch_size=batch, steps=n, eval_every=n) for batch, n in steps.items()
        },
        "names": {
            f"width {width}": replace(names, model=partial(quality_tasks.Speller, width)) for width in (16, 40, 96)
        },
    }


def wsd(peak: float) -> str:
    return f"WSD(k={peak:.3g}, warmup=10%, decay=40%)"


def merit(gyms: dict[str, Gym], choice: Choice, seed: int, prefix: str = "") -> float:
    gym = gyms[choice[0]]
    value = gym.full_run(choice[1], seed).metrics.get(prefix + gym.profile.metric)
    return -math.inf if value is None else gym.profile.goal.merit(value)


def by_compare(gyms: dict[str, Gym], seed: int) -> tuple[Choice, float]:
    profiles, first = {name: gym.profile.to_dict() for name, gym in gyms.items()}, next(iter(gyms.values())).profile
    values = {name: {"setting": name} for name in gyms}
    workflow = Compare(task=first, profiles=profiles, values=values, budget=3 * len(gyms), vary=["schedule"], seed=seed)
    agenda = Agenda(workflow.plan(), {}, lambda batch: None)
    while not agenda.finished:
        trial = agenda.next_trial()
        record = gyms[trial.setting].train(replace(trial, setting=None))
        agenda.add(replace(record, key=trial.key, setting=trial.setting))
    records = tuple(agenda.records.values())
    result = workflow.result(
        workflow="compare", task=first, by=first.metric, out="", records=records, findings=agenda.outcome
    )
    return (result.best.setting, str(result.recommended)), result.runs_spent


def by_tpe(gyms: dict[str, Gym], lowest: float, seed: int) -> tuple[Choice, float]:
    tried = {}

    def objective(trial: optuna.Trial) -> float:
        peak = trial.suggest_float("peak", lowest, lowest * 2 ** (OCTAVES - 1), log=True)
        choice = trial.suggest_categorical("setting", list(gyms)), wsd(peak)
        tried[choice] = merit(gyms, choice, seed)
        return tried[choice]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=5)
    optuna.create_study(direction="maximize", sampler=sampler).optimize(objective, n_trials=3 * len(gyms))
    return max(tried, key=tried.__getitem__), 3 * len(gyms)


def main() -> None:
    options, rows = arguments(__file__, __doc__, download=False), []
    for task, settings in settings_of(options.data).items():
        gyms = {name: Gym(each, options.out / f"{task} {name}.jsonl") for name, each in settings.items()}
        lowest = quality_tasks.BENCHMARKS[task].usual_peak / 2
        grid = [(name, wsd(lowest * 2**octave)) for name in gyms for octave in range(OCTAVES)]
        methods = {
            "Grid": [(max(grid, key=partial(merit, gyms, seed=0)), len(grid))],
            "`compare`": [by_compare(gyms, seed) for seed in SEARCH_SEEDS],
            "TPE": [by_tpe(gyms, lowest, seed) for seed in SEARCH_SEEDS],
        }
        for method, found in methods.items():
            scores = [
                statistics.fmean(merit(gyms, choice, seed, "test_") for seed in FRESH_SEEDS) for choice, _ in found
            ]
            chosen, cost = ", ".join(choice[0] for choice, _ in found), statistics.fmean(cost for _, cost in found)
            rows.append([task, method, f"{cost:.1f}", chosen, ", ".join(f"{abs(score):.3f}" for score in scores)])
    print_table(["Task", "Method", "Cost, runs", "Chosen", "On test data and fresh seeds"], rows)


if __name__ == "__main__":
    main()
