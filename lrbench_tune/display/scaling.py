"""Text and tables for a search over model widths."""

import shlex

from lrbench_tune.display.values import nearby, value_text
from lrbench_tune.policies import parse_recipe
from lrbench_tune.results.findings import Scaling
from lrbench_tune.results.result import Result


def scaling_headline(result: Result, scaling: Scaling) -> str:
    """State the recipe predicted for the widest model, or that there is none."""
    widths = ", ".join(str(each.width) for each in scaling.widths if each.recipe)
    if not result.recommended:
        return "No prediction: at no narrow width could the trials tell recipes apart. Give a larger --budget."
    return f"Predicted for width {scaling.target}: {result.recommended}. It is carried over from width {widths}."


def scaling_table(result: Result, scaling: Scaling) -> tuple[list[str], list[list[str]]]:
    """Return the headers, and a row for each narrow width with its predicted peak and its best trial."""
    rows, records = [], {record.key: record for record in result.records}
    for each in scaling.widths:
        best, count = records.get(each.measured), sum(record.setting == each.name for record in result.records)
        if not (best and each.recipe):
            rows.append([str(each.width), str(count), "no signal", ""])
            continue
        goal = each.task.goal_of(best)
        score = f"{goal.name} {value_text(goal, goal.name, best.metrics[goal.name])}"
        trial = f"{best.optimizer} at {best.policy.peak:g}: {score} in {best.steps:,} steps"
        rows.append([str(each.width), str(count), f"{parse_recipe(each.recipe).policy.peak:g}", trial])
    return ["width", "trials", "peak for a full run", "best trial"], rows


def scaling_lines(result: Result, scaling: Scaling) -> list[str]:
    """Return the lines that say how the peak was extrapolated, and how to confirm it."""
    prediction = result.findings.prediction
    if not prediction:
        return []
    evidence = "as is usual" if sum(bool(each.recipe) for each in scaling.widths) < 2 else "from a usual -1"
    return [
        f"The peak is taken to go as the width to the power {scaling.slope:g}, {evidence}.",
        f"Peaks from {prediction.low:g} to {prediction.high:g} should be about as good.",
        f"Width {scaling.target} has not been trained. For a verdict: lrbench-tune confirm "
        f"{shlex.quote(nearby(result.out))}",
    ]
