"""The search replayed on measured losses of a large language model, from a baseline of 0.0003.

The table is data/dense_lr_bs_loss.csv of github.com/step-law/steplaw: Step Law's final losses (Li et al., 2025, arXiv
2503.04715). A trial's loss is interpolated over the logs of its peak and its length.
"""

import argparse
import csv
import math
import statistics
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import print_table

import lrbench_tune as lt
from lrbench_tune.planning.plan import Agenda
from lrbench_tune.planning.plans.scale import Scale
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.results.profile import TaskProfile

BASELINE = "WARMUP(COSINE(k=0.0003), l=5%)"
Table = dict[int, list[tuple[float, float]]]  # by length: peaks and losses


class Model(NamedTuple):
    parameters: int
    width: int


NARROW, WIDE = Model(214_663_680, 960), Model(1_073_741_824, 2048)


def loss_at(table: Table, steps: int, peak: float) -> float:
    """A shorter run than the table's counts as its shortest. Beyond its peaks, the last slope goes on upward."""

    def at(rows: list[tuple[float, float]]) -> float:
        logs, losses = np.log([each for each, _ in rows]), [loss for _, loss in rows]
        below = max(0, logs[0] - math.log(peak)) * max(0.01, (losses[0] - losses[1]) / (logs[1] - logs[0]))
        return float(np.interp(math.log(peak), logs, losses) + below + max(0, math.log(peak) - logs[-1]))

    lengths = sorted(table)
    return float(np.interp(math.log(steps), np.log(lengths), [at(sorted(table[each])) for each in lengths]))


def replayed(request: Workflow, table: Table) -> Agenda:
    agenda = Agenda(request.plan(), {}, lambda _: None)
    while not agenda.finished:
        trial = agenda.next_trial()
        metrics = {"loss": loss_at(table, trial.steps, trial.policy.peak)}
        agenda.add(trial.record("completed", optimizer="adamw", metrics=metrics, steps_trained=trial.steps))
    return agenda


def excess(table: Table, budget: float) -> float:
    """Of the recommendation's loss over the table's best, in per cent."""
    steps = max(table)
    task = TaskProfile("step-law", "text", "transformer", "adamw", steps, metric="loss")
    agenda = replayed(Search(task=task, budget=budget, baseline=BASELINE, predicts=budget <= 1), table)
    result = lt.Result("search", task, "loss", "", tuple(agenda.records.values()), agenda.outcome)
    return 100 * (loss_at(table, steps, result.recommended.policy.peak) / min(loss for _, loss in table[steps]) - 1)


def scaled_excess(narrow: Table, wide: Table) -> float:
    """The same for the 1.07B model, from a search on the 214M one for a tenth of its run."""
    steps = max(wide)
    task = TaskProfile(
        "step-law", "text", "transformer", "adamw", min(narrow, key=lambda each: abs(each - steps)), "loss"
    )
    request = Scale(
        task=task,
        profiles={f"width {NARROW.width}": task.to_dict()},
        widths=[NARROW.width, WIDE.width],
        costs=[NARROW.parameters / WIDE.parameters],
        widest={"steps": steps},
        budget=0.1,
        baseline=BASELINE,
        vary=["schedule"],
    )
    peak = lt.parse_recipe(replayed(request, narrow).outcome.prediction.recipe).policy.peak
    return 100 * (loss_at(wide, steps, peak) / min(loss for _, loss in wide[steps]) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    tables: dict[tuple[int, int], Table] = defaultdict(lambda: defaultdict(list))
    with parser.parse_args().table.open() as file:
        for row in csv.DictReader(file):
            point = float(row["lr"]), float(row["smooth loss"])
            tables[int(float(row["N"])), int(float(row["bs"]))][int(float(row["ti"]))].append(point)
    narrow, wide = (
        {batch: table for (size, batch), table in sorted(tables.items()) if size == model.parameters}
        for model in (NARROW, WIDE)
    )
    kept = [table for batch, table in narrow.items() if 32 <= batch <= 1024 and len(table) > 3]
    rows = {"The baseline": [100 * (loss_at(t, max(t), 3e-4) / min(v for _, v in t[max(t)]) - 1) for t in kept]}
    rows |= {f"A budget of {budget:g}": [excess(table, budget) for table in kept] for budget in (0.5, 1, 2, 3, 6)}
    shared = [batch for batch in wide if batch in narrow and 32 <= batch <= 1024 and len(narrow[batch]) > 3]
    rows["1.07B, by --scale"] = [scaled_excess(narrow[batch], wide[batch]) for batch in shared]
    print_table(
        ["Loss above the best, %", "Median", "Worst", "By batch size"],
        (
            [name, f"{statistics.median(v):.2f}", f"{max(v):.2f}", " ".join(f"{each:.2f}" for each in v)]
            for name, v in rows.items()
        ),
    )


if __name__ == "__main__":
    main()
