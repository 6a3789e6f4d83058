"""The paper's MNIST table, rerun: 16 policies on LeNet, 10,000 steps each. About 80 core-minutes."""

from common import arguments, print_table, resumable

import lrbench_tune as lt
import search_spaces
from lrbench_tune.results.published import TABLES


def main() -> None:
    options, table = arguments(__file__, __doc__), TABLES["mnist"]
    task = lt.load_task("mnist-lenet-paper", options.data)
    result = resumable(options.out, lt.run, task, search_spaces.paper_mnist(), target=table.target)
    measured = {entry.policy: entry.metrics for entry in result.ranking}
    rows = []
    for row in table.rows:
        metrics = measured[table.policy(row)]
        accuracy = 100 * metrics.get("best_accuracy", 0)
        ours = [f"{accuracy:.2f}", f"{accuracy - row.accuracy:+z.2f}"] if metrics else ["diverged", ""]
        steps = (row.steps_to_target, metrics.get("steps_to_target"))
        rows.append(
            [f"`{table.policy(row)}`", f"{row.accuracy:.2f}", *ours, *(f"{n:,.0f}" if n else "–" for n in steps)]
        )
    print_table(["Policy", "Paper, %", "Ours, %", "Difference", "Paper, steps to 99.1%", "Ours"], rows)


if __name__ == "__main__":
    main()
