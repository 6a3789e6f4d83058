"""A run's winner as a file that needs only torch."""

import shlex
from pathlib import Path

from lrbench_tune.display.final_runs import score_text
from lrbench_tune.display.rates import group_ratios, rate_change_text
from lrbench_tune.display.wording import headline
from lrbench_tune.exporting import settings
from lrbench_tune.exporting.file import file_text
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.loading import load_result
from lrbench_tune.results.profile import ScriptProfile
from lrbench_tune.results.result import Result
from lrbench_tune.version import __version__
from lrbench_tune.workflows.apply import chosen

_SEVERAL = (
    "The script has several optimizers or phases, which the tuned policy spanned. Give `apply` each optimizer's own "
    "total_steps and ratios. A group that joins late begins the schedule anew here, as it did not when it was tuned."
)


def export(result: Result | str | Path) -> str:
    """Return the text of a Python file with the run's winner, which needs only torch: `apply(model, optimizer)`.

    Its docstring has the evidence, and a framework's own flags where those give the same rates.
    """
    return exported(result)[0]


def exported(source: Result | str | Path) -> tuple[str, str]:
    """Return the exported file's text, and the advice to print beside it."""
    result = chosen(source if isinstance(source, Result) else load_result(source))
    task, recipe, best = result.task, result.as_searched.recommended, result.as_searched.best
    assert recipe
    steps = best.steps if best else task.steps
    facts = task.facts if isinstance(task, ScriptProfile) else None
    advice = [rate_change_text(result, recipe)]
    if facts and facts.layout.is_plain and facts.layout.length != task.steps:  # a step stood for several updates
        recipe = recipe.rescaled(task.steps, facts.layout.length)
        steps = round(steps * facts.layout.length / task.steps)
    if facts and not isinstance(recipe.policy, OWN):
        loops = facts.length.loops
        epochs = getattr(task, "epochs", None) or (loops[0] if len(loops) > 1 else None)
        keeps_optimizer = recipe.optimizer in (None, task.optimizer)
        advice.append(settings.advice(recipe, steps, facts.libraries, keeps_optimizer, epochs))
        advice.append("" if facts.layout.is_plain else _SEVERAL)
    subject = f"`{shlex.join(task.command)}`" if task.command else task.name
    evidence = [f"Found by lrbench-tune {__version__} for {subject}. {headline(result)}"]
    for run in [each for each in result.final_runs if each.status == "completed" and each.score is not None][-1:]:
        evidence.append(f"Trained in full, for {run.steps:,} updates, it ended with {score_text(result, run)}.")
    ratios = group_ratios(result) or ([1.0] if task.command else [])
    text = file_text(recipe, steps, task.optimizer, ratios, [" ".join(evidence), *advice])
    return text, "\n\n".join(filter(None, advice))
