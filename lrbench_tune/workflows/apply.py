"""Training a script once with a policy: in the user's own folder, without Ray."""

import logging
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from lrbench_tune.display.final_runs import closing_text, opening_text
from lrbench_tune.display.wording import headline, is_advisable
from lrbench_tune.errors import InputError, StorageError, check_count
from lrbench_tune.policies import Policy, Recipe, parse_recipe
from lrbench_tune.policies.optimizers import FOR_SCRIPTS
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.final_runs import FinalRun
from lrbench_tune.results.folder import FINAL_RUNS, RunFolder
from lrbench_tune.results.loading import load_result
from lrbench_tune.results.profile import ScriptProfile
from lrbench_tune.results.result import Result
from lrbench_tune.scripts.applying import Launch, Outcome, run_once
from lrbench_tune.scripts.launch.command import checked_command, mentions
from lrbench_tune.scripts.launch.injection import HookSettings
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.rates.refitting import Expected

logger = logging.getLogger("lrbench_tune")


def apply(
    source: Result | Recipe | Policy | str | Path,
    command: Sequence[str] | None = None,
    *,
    steps: int | None = None,
    epochs: int | None = None,
    seed: int | None = None,
) -> int:
    """Run a script with a run's winner, or with a policy or recipe. Its output passes through; returns its exit status.

    With a run's winner, the recipe, the rates that ran and the score are stored in its folder, as `result.final_runs`.

    Args:
        source: A result or its folder, or a policy or a recipe.
        command: By default, the one that was tuned.
        steps: Optimizer updates in the run. By default they are counted as it begins, and the winner's shape is
            stretched to them.
        epochs: What `{epochs}` stands for. By default, as in the winner's run.
        seed: What `{seed}` stands for, or else the seed that is set from outside. By default the winner's.
    """
    for name, value, least in (("steps", steps, 1), ("epochs", epochs, 1), ("seed", seed, 0)):
        if value is not None:
            check_count(name, value, least)
    if isinstance(source, Result) or _is_run(source):
        result = chosen(source if isinstance(source, Result) else load_result(str(source)))
        run = recorded_run(result, launch_of(result, command, steps, epochs, seed), "apply")
        if run.status in ("completed", "diverged") and (closing := closing_text(result, run)):
            logger.warning("%s", closing)
        return run.exit_status
    launch = _launch_of_a_recipe(parse_recipe(source), command, steps, epochs, seed)  # type: ignore[arg-type]
    logger.warning("%s", opening_text(launch.rate_table.recipe, launch.rate_table.steps))
    return run_once(launch).exit_status


def chosen(result: Result) -> Result:
    """Return the result whose winner is to be used: of a comparison, that of its best setting.

    Warn if the winner is in doubt, and raise InputError if there is none.
    """
    if isinstance(result, Comparison) and result.best:
        logger.warning("Taking the best setting, %s.", result.best.setting)
        result = result.as_chosen(result.best.setting)
    if result.conclusion in ("challengers failed", "no signal") or result.keeps_yours:
        logger.warning("%s", headline(result))
    elif result.fresh_seeds and not is_advisable(result):
        logger.warning("This applies a winner that did not hold. %s", headline(result))
    if result.as_searched.recommended is None or result.is_range_test:
        raise InputError(f"The run in {result.out} has no winner. Give a policy instead, or search first.")
    return result


def launch_of(
    result: Result,
    command: Sequence[str] | None = None,
    steps: int | None = None,
    epochs: int | None = None,
    seed: int | None = None,
) -> Launch:
    """Return the command, folder and rates with which a script trains the result's winner."""
    task, best, winner = result.task, result.as_searched.best, result.as_searched.recommended
    assert winner
    if not (command or task.command):
        raise InputError(f"{task.name} is not a script, so give the command: lrbench-tune apply DIR -- COMMAND.")
    length, first_seed = (best.steps, best.seeds[0]) if best else (task.steps, result.records[0].seed)
    if winner.optimizer not in (None, task.optimizer, *FOR_SCRIPTS):
        raise InputError(f"The winner's {winner.optimizer} cannot be put into a script from outside. Use recipe.apply.")
    words = checked_command(command or task.command)
    script, is_given = task if isinstance(task, ScriptProfile) else None, bool(steps)
    if script and script.epochs:
        steps = steps or (round(task.steps * epochs / script.epochs) if epochs else length)
        epochs = epochs or max(1, round(script.epochs * steps / task.steps))
    elif epochs and not steps:
        raise InputError("The run does not know the length of an epoch, so give --steps N too.")
    steps = steps or length
    if not command and steps != task.steps and not mentions(words, "steps", "epochs"):
        raise InputError("The command has no {steps} or {epochs}. To train for another length, give it after --.")
    is_own = bool(best and best.records[0].observed)
    if is_own:
        logger.warning("The script's own schedule won, so it runs unchanged.")
    recipe = None if is_own else winner.rescaled(length, steps)
    directory = _working_directory(words, Path(script.directory)) if script and not command else Path.cwd()
    settings = HookSettings().seeded(first_seed if seed is None else seed, words)
    if not (script and _is_same_program(words, task.command)):
        return Launch(RateTable(recipe, steps), settings, words, directory, epochs, Expected(None, is_given, is_given))
    expected = Expected(script.facts if steps == task.steps else None, is_given, is_given or words == task.command)
    return Launch(RateTable.on(script, recipe, steps), settings, words, directory, epochs, expected, script)


def recorded_run(result: Result, launch: Launch, by: Literal["apply", "train"]) -> FinalRun:
    """Run the script, store what ran in the result's folder, and return that."""
    rate_table, seed = launch.rate_table, launch.settings.further_seed or launch.settings.seed or 0
    run = FinalRun(str(rate_table.recipe or OWN(1)), rate_table.steps, by, seed, began=time.time())
    folder = RunFolder(result.out)
    logger.warning("%s", opening_text(rate_table.recipe, rate_table.steps, result))
    is_stored = _store(run, folder)
    try:
        outcome = run_once(launch)
    except InputError:
        if is_stored:
            folder.remove(f"{FINAL_RUNS}/{run.name}.json")  # it never trained
        raise
    rank = outcome.trace.main
    run = replace(
        run,
        recipe=str(outcome.rate_table.recipe or OWN(1)),
        steps=outcome.rate_table.steps,
        status=outcome.ending,
        updates=rank.rounds,
        reached=max((group.counts[-1] + 1 for group in rank.groups.values()), default=0),
        seconds=round(time.time() - run.began, 1),
        metric=outcome.metric,
        score=outcome.score.value if outcome.score else None,
        evidence=outcome.score.evidence if outcome.score else "",
        exit_status=outcome.exit_status,
    )
    if is_stored:
        _store(run, folder, outcome)
    return run


def _store(run: FinalRun, folder: RunFolder, outcome: Outcome | None = None) -> bool:
    """Store the run and return whether that worked. An unwritable folder must not cost the user their training."""
    try:
        if outcome:
            groups = outcome.trace.main.groups.items()
            run.save_rates(folder, {name: dict(zip(g.counts, g.used_rates, strict=True)) for name, g in groups})
        run.save(folder)
    except StorageError as error:
        logger.warning("%s This run goes unrecorded.", error)
        return False
    return True


def _launch_of_a_recipe(
    recipe: Recipe, command: Sequence[str] | None, steps: int | None, epochs: int | None, seed: int | None
) -> Launch:
    if not command or not (steps or isinstance(recipe.policy, OWN)):
        raise InputError("A policy needs a length and a command: lrbench-tune apply POLICY --steps N -- COMMAND.")
    if recipe.optimizer not in (None, *FOR_SCRIPTS):
        raise InputError(f"{recipe.optimizer} cannot be put into a script from outside. Use recipe.apply in its code.")
    recipe = replace(recipe, policy=recipe.policy.in_steps(round(steps / epochs) if steps and epochs else None))
    words = checked_command(command)
    settings = HookSettings() if seed is None else HookSettings().seeded(seed, words)
    return Launch(RateTable(recipe, steps or 0), settings, words, Path.cwd(), epochs, Expected(None, True, True))


def _is_run(source: Recipe | Policy | str | Path) -> bool:
    return not isinstance(source, Recipe | Policy) and ("(" not in str(source) or os.path.isdir(source))  # noqa: PTH112


def _is_same_program(command: Sequence[str], tuned: Sequence[str]) -> bool:
    """Return whether both run the same files. What is known of parameter groups then holds, whatever the flags."""
    ours, theirs = ([Path(word).name for word in words if word.endswith((".py", ".sh"))] for words in (command, tuned))
    return ours == theirs


def _working_directory(command: Sequence[str], tuned_in: Path) -> Path:
    """Return where to run the script: where it was tuned, unless that has gone or the working folder is a copy."""
    files = [word for word in command if not Path(word).is_absolute() and os.path.isfile(tuned_in / word)]  # noqa: PTH113
    if not tuned_in.is_dir() or tuned_in == Path.cwd() or (files and all(Path(file).is_file() for file in files)):
        return Path.cwd()
    logger.warning("Running in %s, where the script was tuned.", tuned_in)
    return tuned_in
