"""Training a script once with a policy: in the user's own folder, without Ray."""

import itertools
import logging
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import psutil

from lrbench_tune.display.wording import headline, is_advisable
from lrbench_tune.errors import InputError, check_count
from lrbench_tune.policies import Policy, Recipe, parse_recipe
from lrbench_tune.policies.optimizers import FOR_SCRIPTS
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.loading import load_result
from lrbench_tune.results.profile import ScriptProfile
from lrbench_tune.results.result import Result
from lrbench_tune.scripts.command import check_lengths, checked_command, filled, mentions
from lrbench_tune.scripts.course import Course
from lrbench_tune.scripts.guard import Guard, processes_of
from lrbench_tune.scripts.hook._lrbench_tools import TRACE
from lrbench_tune.scripts.injection import HookSettings, hooked_environment
from lrbench_tune.scripts.notes import on_applying
from lrbench_tune.scripts.refitting import Expected, Refitter
from lrbench_tune.scripts.signals import Relay
from lrbench_tune.scripts.trace import Trace

_CLUSTER_LAUNCHERS = ("srun", "mpirun", "mpiexec")  # their other nodes share the script's folder, and not ours
_SECONDS_BETWEEN_LOOKS = 0.05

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
        result = source if isinstance(source, Result) else load_result(str(source))
        if isinstance(result, Comparison) and result.best:
            logger.warning("Training the best setting, %s.", result.best.setting)
            result = result.as_chosen(result.best.setting)
        return _apply_winner(result, command, steps, epochs, seed)
    recipe = parse_recipe(source)  # type: ignore[arg-type]
    if not command or not (steps or isinstance(recipe.policy, OWN)):
        raise InputError("A policy needs a length and a command: lrbench-tune apply POLICY --steps N -- COMMAND.")
    if recipe.optimizer not in (None, *FOR_SCRIPTS):
        raise InputError(f"{recipe.optimizer} cannot be put into a script from outside. Use recipe.apply in its code.")
    recipe = replace(recipe, policy=recipe.policy.in_steps(round(steps / epochs) if steps and epochs else None))
    words = checked_command(command)
    settings = HookSettings() if seed is None else HookSettings().seeded(seed, words)
    return _run(
        Course(recipe, steps or 0), settings, words, Path.cwd(), epochs, Expected(is_given=True, may_resume=True)
    )


def _is_run(source: Recipe | Policy | str | Path) -> bool:
    return not isinstance(source, Recipe | Policy) and ("(" not in str(source) or os.path.isdir(source))  # noqa: PTH112


def _apply_winner(
    result: Result, command: Sequence[str] | None, steps: int | None, epochs: int | None, seed: int | None
) -> int:
    task, best, winner = result.task, result.as_searched.best, result.as_searched.recommended
    if result.conclusion in ("challengers failed", "no signal"):
        logger.warning("%s", headline(result))
    elif result.fresh_seeds and not is_advisable(result):
        logger.warning("This applies a winner that did not hold. %s", headline(result))
    if winner is None or result.workflow == "range-test":
        raise InputError(f"The run in {result.out} has no winner. Give a policy instead, or search first.")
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
    directory = _home(words, Path(script.directory)) if script and not command else Path.cwd()
    seed = first_seed if seed is None else seed
    settings = HookSettings().seeded(seed, words)
    if not (script and _is_same_program(words, task.command)):
        return _run(Course(recipe, steps), settings, words, directory, epochs, Expected(None, is_given, is_given))
    expected = Expected(script.facts if steps == task.steps else None, is_given, is_given or words == task.command)
    return _run(Course.on(script, recipe, steps), settings, words, directory, epochs, expected)


def _is_same_program(command: Sequence[str], tuned: Sequence[str]) -> bool:
    """What the run learned of its parameter groups holds for that program, whatever its flags."""
    ours, theirs = ([Path(word).name for word in words if word.endswith((".py", ".sh"))] for words in (command, tuned))
    return ours == theirs


def _home(command: Sequence[str], tuned_in: Path) -> Path:
    """The folder that it was tuned in, unless that has gone or this one is a copy of it."""
    files = [word for word in command if not Path(word).is_absolute() and os.path.isfile(tuned_in / word)]  # noqa: PTH113
    if not tuned_in.is_dir() or tuned_in == Path.cwd() or (files and all(Path(file).is_file() for file in files)):
        return Path.cwd()
    logger.warning("Running in %s, where the script was tuned.", tuned_in)
    return tuned_in


def _run(
    course: Course,
    settings: HookSettings,
    command: Sequence[str],
    directory: Path,
    epochs: int | None,
    expected: Expected,
) -> int:
    check_lengths(command, course.steps, epochs)
    if course.recipe and course.factor is None:
        course.recipe.policy.check(course.steps)
        settings = replace(settings, counts_updates=True)
    if course.recipe and sys.stderr.isatty():  # elsewhere the script's output stays as it is, for whatever reads it
        logger.warning("Training with %s. A rate that the script prints is not the one in use.", course.recipe)
    spans_nodes = "SLURM_JOB_ID" in os.environ or any(Path(word).name in _CLUSTER_LAUNCHERS for word in command)
    with closing(Guard(directory if spans_nodes and os.access(directory, os.W_OK) else None)) as guard:
        environment = hooked_environment(os.environ, guard.folder, course, settings) | {"PWD": str(directory)}
        words = filled(command, steps=course.steps, epochs=epochs, seed=settings.seed or 0)
        try:
            process = subprocess.Popen(words, cwd=directory, env=environment)
        except OSError as error:
            raise InputError(f"Cannot run {command[0]!r}: {error.strerror}. Check the command.") from None
        refitter = Refitter(guard.folder, course, directory, expected)
        with Relay() as relay:
            trace = _follow(process, refitter, relay)
        if not refitter.refusal:
            guard.leave_processes()
    if refitter.refusal:
        raise refitter.refusal
    status = process.returncode
    for warning in on_applying(trace, refitter, has_finished=status == 0):
        logger.warning("%s", warning)
    return 128 - status if status < 0 else status


def _follow(process: "subprocess.Popen[bytes]", refitter: Refitter, relay: Relay) -> Trace:
    """Answer the hook until the training ends, which may outlive the shell that started it.

    Returns the busiest host's trace, as the launcher's may be empty.
    """
    traces, passed_on = {TRACE: Trace(refitter.folder)}, list[int]()
    survivors: list[psutil.Process] = []

    def send(number: int) -> None:
        passed_on.append(number)
        process.send_signal(number)

    while True:
        relay.pass_on(send)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS_BETWEEN_LOOKS)
        has_ended = process.returncode is not None
        for file in refitter.folder.glob(f"{TRACE}*"):
            trace = traces.setdefault(file.name, Trace(refitter.folder, file.name))
            trace.read()
            refitter.answer(trace)
        if has_ended and not survivors and not _survivors(refitter, traces[TRACE]):
            return max(traces.values(), key=lambda trace: trace.size)
        if has_ended:
            survivors = _survivors(refitter, traces[TRACE])
            for number, survivor in itertools.product(passed_on[-1:], survivors):  # a shell dies, and tells nobody
                with suppress(psutil.Error):
                    survivor.send_signal(number)
            passed_on.clear()
            time.sleep(_SECONDS_BETWEEN_LOOKS)


def _survivors(refitter: Refitter, trace: Trace) -> list[psutil.Process]:
    """Those that use torch. Until any has, all that are left may be about to."""
    training = {event["pid"] for event in trace.events["torch"]}
    left = [] if refitter.refusal else processes_of(refitter.folder)
    return [each for each in left if each.pid in training or not training]
