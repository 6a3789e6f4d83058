"""compose against the best fixed rate and torch's ReduceLROnPlateau, on Fashion-MNIST over 3 seeds.

Every method chooses on validation data for each seed, and is scored on the test set at equal steps.
"""

import itertools
from functools import partial

import torch
from common import arguments, mean_and_error, print_table, remembered, resumable

import lrbench_tune as lt
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.policies.decaying import FIX
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.trainer import Trainer

SEEDS = (0, 1, 2)
FIXED_RATES = (0.005, 0.01, 0.02, 0.04, 0.08)
PLATEAU_GRID = list(itertools.product((0.02, 0.05), ((1, 0.3), (3, 0.3), (3, 0.1))))  # rate, (patience, factor)
PLATEAU_EVALUATIONS = 30


def reduce_on_plateau(task: lt.Task, seed: int, rate: float, patience: int, factor: float) -> dict[str, float]:
    settings = RunSettings(FIX(rate), seed=seed, eval_every=task.steps // PLATEAU_EVALUATIONS)
    trainer = Trainer(LoadedTask(task), settings)
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(trainer.optimizer, patience=patience, factor=factor)
    while not trainer.finished:
        trainer.advance()
        scheduler.step(trainer.metrics["loss"])
        trainer.policy = FIX(trainer.optimizer.param_groups[0]["lr"])
    return trainer.metrics | trainer.test_metrics()


def main() -> None:
    options = arguments(__file__, __doc__)
    task = lt.load_task("fashion-mnist-mlp", options.data)
    torch.set_num_threads(1)
    scores: dict[str, list[tuple[float, float]]] = {}  # by method: test accuracy and cost in runs, for each seed

    def note(method: str, metrics: dict[str, float], runs: float) -> None:
        scores.setdefault(method, []).append((100 * metrics["test_accuracy"], runs))

    for seed in SEEDS:
        composed = resumable(options.out / f"compose-{seed}", lt.compose, task, seed=seed)
        note("`compose`", composed.best.metrics, composed.steps_trained / task.steps)
        for way, _, policy in (line.partition(": ") for line in composed.findings.notes):
            note(
                f"… {way[0].lower()}{way[1:]}", next(e.metrics for e in composed.ranking if str(e.policy) == policy), 0
            )
        fixed = resumable(options.out / f"fixed-{seed}", lt.run, task, map(FIX, FIXED_RATES), seed=seed)
        note("Best fixed rate", fixed.best.metrics, len(FIXED_RATES))
        tried = [
            remembered(options.out / f"plateau-{seed}-{n}.json", partial(reduce_on_plateau, task, seed, rate, *rule))
            for n, (rate, rule) in enumerate(PLATEAU_GRID)
        ]
        note("Best ReduceLROnPlateau", max(tried, key=lambda metrics: metrics["accuracy"]), len(tried))

    rows = []
    for method, results in scores.items():
        accuracies, costs = zip(*results, strict=True)
        each = ", ".join(f"{accuracy:.2f}" for accuracy in accuracies)
        rows.append(
            [
                method,
                "{:.2f} ± {:.2f}".format(*mean_and_error(accuracies)),
                each,
                f"{max(costs):.1f}" if any(costs) else "",
            ]
        )
    print_table(["Method", "Test accuracy, % ± s.e.", "Seeds", "Cost, runs"], rows)


if __name__ == "__main__":
    main()
