"""What shared prefixes and bfloat16 save, and whether they change the results. LeNet on MNIST."""

import statistics
from dataclasses import replace

import torch
from common import arguments, mean_and_error, print_table, resumable

import lrbench_tune as lt
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.trainer import Trainer
from lrbench_tune.training.process import prepare_process

SHARING = [f"0-80%: FIX(k=0.02); 80%-100%: LINEAR(k=0.0{number:02})" for number in range(8, 20)]
SEEDS = 4


def trained_alone(loaded: LoadedTask, policy: lt.Policy) -> Trainer:
    trainer = Trainer(loaded, RunSettings(policy))
    trainer.advance()
    return trainer


def main() -> None:
    options = arguments(__file__, __doc__)
    task = lt.load_task("mnist-lenet", options.data)
    prepare_process(threads=1)

    short = replace(task, steps=100, eval_every=100, test=None)
    shared, loaded = resumable(options.out / "prefixes", lt.run, short, SHARING), LoadedTask(short)
    alone = [trained_alone(loaded, entry.policy) for entry in shared.ranking]
    same = sum(entry.metrics == trainer.metrics for entry, trainer in zip(shared.ranking, alone, strict=True))
    weights = torch.load(shared.weights)
    same_weights = all(torch.equal(weights[name], value) for name, value in alone[0].model.state_dict().items())
    print(f"{sum(trainer.step for trainer in alone) / shared.steps_trained:.2f} times fewer steps than separate runs.")
    print(f"{same} of {len(alone)} have exactly their metrics. The winner has exactly its weights: {same_weights}.\n")

    rows = []
    for precision in ("float32", "bfloat16"):
        mixed = replace(task, steps=540, eval_every=540, precision=precision)
        runs = resumable(options.out / precision, lt.run, mixed, "WARMUP(LINEAR(k=0.06), l=10%)", repeats=SEEDS).records
        accuracy = "{:.2f} ± {:.2f}".format(*mean_and_error([100 * run.metrics["test_accuracy"] for run in runs]))
        rows.append([precision, f"{statistics.median(run.seconds for run in runs):.1f}", accuracy])
    print_table(["Precision", "Seconds a run", "Test accuracy, %"], rows)


if __name__ == "__main__":
    main()
