"""What `apply` and `train` say before and after they train."""

import shlex

from lrbench_tune.display.rates import rate_change_text
from lrbench_tune.display.values import nearby, value_text
from lrbench_tune.durations import duration_text
from lrbench_tune.policies import Recipe, parse_recipe
from lrbench_tune.results.final_runs import FinalRun
from lrbench_tune.results.result import Result

_NOT_ITS_RATE = "A rate that the script prints is not the one in use; TensorBoard, W&B and MLflow get the true one."
_REASONS_TO_KEEP = {
    False: "The miniatures could not tell recipes apart",
    True: "No recipe had a clear lead over yours",
}


def opening_text(recipe: Recipe | None, steps: int, result: Result | None = None) -> str:
    """Announce the recipe that is about to be trained. A `recipe` of None is the script's own schedule."""
    if recipe is None or str(recipe) == "OWN(x=1)":
        return "Training with the script's own recipe, unchanged."
    length = f" for {steps:,} updates" if steps else ""
    sentences = [f"Training with {recipe}{length}."]
    if result:
        sentences.append(rate_change_text(result, recipe))
    if not result or result.task.command:
        sentences.append(_NOT_ITS_RATE)
    return " ".join(filter(None, sentences))


def choice_text(result: Result) -> str:
    """Say why `train` keeps the user's recipe. Return "" if it does not."""
    prediction = result.findings.prediction
    if not prediction or prediction.has_signal or not result.keeps_yours:
        return ""
    if not result.miniatures[1]:
        return "No short trial can be scored, so your own recipe stands."
    return f"{_REASONS_TO_KEEP[prediction.lacks_a_lead]}, so your own recipe stands."


def score_text(result: Result, run: FinalRun) -> str:
    return f"{run.metric} {value_text(result.task.goal, run.metric, run.score)}"


def closing_text(result: Result, run: FinalRun) -> str:
    """Return the closing line of `apply`, which sets the run's score beside those of the search."""
    if run.status == "diverged":
        return f"It diverged, by update {run.reached:,} of {run.steps:,}."
    if run.score is None:
        return ""
    best, goal = result.best, result.task.goal
    if best and run.metric in best.metrics:
        then = f"In the search the winner got {value_text(goal, run.metric, best.metrics[run.metric])}"
        baseline = result.baseline if result.baseline is not best else None
        if baseline and run.metric in baseline.metrics:
            then += f", and yours {value_text(goal, run.metric, baseline.metrics[run.metric])}"
        if run.steps != best.steps:
            then += f", in {best.steps:,} updates"
    elif result.baseline and run.metric in result.baseline.metrics:
        then = f"In the search yours got {value_text(goal, run.metric, result.baseline.metrics[run.metric])}"
    elif result.findings.scaling:
        then = "The search trained only narrower models"
    else:
        then = "The search trained nothing in full to set beside that"
        if (miniature := result.miniatures[1]) and run.metric in miniature.metrics:
            value = value_text(goal, run.metric, miniature.metrics[run.metric])
            then = f"The search's best miniature got {value}, in {miniature.steps:,} updates"
    return f"It ended with {score_text(result, run)}. {then}."


def training_lines(result: Result) -> list[str]:
    """Return the lines that `train` prints at its end. The first is the verdict."""
    runs = [each for each in result.final_runs if each.by == "train"]
    last, out = runs[-1], shlex.quote(nearby(result.out))
    name = "your own recipe" if result.keeps_yours else last.recipe
    if last.status == "completed":
        lines = [
            f"Trained with {name}: {score_text(result, last)}." if last.score is not None else f"Trained with {name}."
        ]
    elif last.status == "diverged":
        lines = [f"Not trained: {name} diverged, by update {last.reached:,} of {last.steps:,}."]
    else:
        cause = "was stopped" if last.status == "interrupted" else f"failed with exit status {last.exit_status}"
        lines = [f"Not finished: the training {cause}. The same command goes on, and does not predict again."]
    lines += [choice_text(result), "" if result.keeps_yours else rate_change_text(result, parse_recipe(last.recipe))]
    lines += [f"{each.recipe} diverged by update {each.reached:,}." for each in runs[:-1] if each.status == "diverged"]
    if last.evidence:
        lines.append(f"The score is from {last.evidence}.")
    lines.append(_cost_text(result, runs))
    if last.status == "completed" and not result.keeps_yours:
        if result.baseline_policy or result.task.command:
            lines.append(f"{_beside_yours_text(result, last)} To measure one: lrbench-tune confirm {out}")
        lines.append(export_text(result))
    lines.append(f"Weights: {nearby(result.weights_location)}" if result.weights_location else "")
    return [*filter(None, lines), f"Run folder: {nearby(result.out)}"]


def _beside_yours_text(result: Result, run: FinalRun) -> str:
    """The user's recipe has a score at full length if, say, a run of it measured the length."""
    goal = result.task.goal
    yours = result.baseline.metrics.get(run.metric) if result.baseline else None
    if yours is None or run.score is None:
        return "Yours was not trained beside it, so no gain is claimed."
    verdict = ", which is better" if goal.merit(yours) > goal.merit(run.score) else ""
    return f"Yours got {value_text(goal, run.metric, yours)} in full{verdict}. One run does not prove a difference."


def export_text(result: Result) -> str:
    """Tell the user how to export the winner."""
    out = shlex.quote(nearby(result.out))
    return f"For a file that needs only torch: lrbench-tune export {out} --to lr_recipe.py"


def _cost_text(result: Result, runs: list[FinalRun]) -> str:
    """State the cost of predicting and training. A Task's full runs are among its trials; a script's are not."""
    training = sum(each.updates for each in runs)
    total = result.steps_trained + (training if result.task.command else 0)
    searched = result.runs_spent * result.task.steps if result.findings.scaling else result.steps_trained
    in_all = (searched + total - result.steps_trained) / result.task.steps
    predicting = in_all - training / result.task.steps
    took = duration_text(sum(each.seconds for each in runs))
    return f"Cost: {total:,} updates, or {in_all:.2f} runs, with {predicting:.2f} to predict. The training took {took}."
