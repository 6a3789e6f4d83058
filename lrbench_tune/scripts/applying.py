"""Runs a script once under a recipe, in the user's own folder and with its output passing through."""

import logging
import math
import os
import subprocess
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import psutil

from lrbench_tune.errors import InputError
from lrbench_tune.metrics import TRAINING_LOSS
from lrbench_tune.reported import OUTPUT
from lrbench_tune.results.final_runs import Ending
from lrbench_tune.results.profile import ScriptProfile
from lrbench_tune.results.record import Score
from lrbench_tune.scripts.facts.loss import has_blown_up, training_loss
from lrbench_tune.scripts.hook._lrbench_tools import TRACE
from lrbench_tune.scripts.launch.command import check_lengths, filled
from lrbench_tune.scripts.launch.guard import Guard, end_processes, processes_of
from lrbench_tune.scripts.launch.injection import HookSettings, hooked_environment
from lrbench_tune.scripts.launch.signals import Relay
from lrbench_tune.scripts.outcomes.notes import on_applying
from lrbench_tune.scripts.rates import check
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.rates.refitting import Expected, Refitter
from lrbench_tune.scripts.scores.final import FinalScore
from lrbench_tune.scripts.trace import Trace

_CLUSTER_LAUNCHERS = ("srun", "mpirun", "mpiexec")  # their other nodes share the script's folder, and not ours
_POLL_SECONDS = 0.05

logger = logging.getLogger("lrbench_tune")


@dataclass(frozen=True)
class Launch:
    """Says what to run. With the `tuned` script's profile, the run's score is read as the search read it."""

    rate_table: RateTable
    settings: HookSettings
    command: Sequence[str]
    directory: Path
    epochs: int | None
    expected: Expected
    tuned: ScriptProfile | None = None
    stops_if_diverged: bool = False


class Outcome(NamedTuple):
    """Says how a run ended. `rate_table` is the one that it had by then, which may have been refitted."""

    ending: Ending
    exit_status: int
    rate_table: RateTable
    trace: Trace
    metric: str
    score: Score | None


def run_once(launch: Launch) -> Outcome:
    """Run the script to its end. Raises InputError if it cannot start, or had to be stopped in its first updates."""
    rate_table, directory = launch.rate_table, launch.directory
    check_lengths(launch.command, rate_table.steps, launch.epochs)
    has_policy = rate_table.factor is None
    if rate_table.recipe and has_policy:
        rate_table.recipe.policy.check(rate_table.steps)
    reads = bool(launch.tuned)
    settings = replace(launch.settings, counts_updates=has_policy, reads_scores=reads, reads_loss=reads)
    spans_nodes = "SLURM_JOB_ID" in os.environ or any(Path(word).name in _CLUSTER_LAUNCHERS for word in launch.command)
    with closing(Guard(directory if spans_nodes and os.access(directory, os.W_OK) else None)) as guard:
        (guard.folder / OUTPUT).touch()  # for lt.report
        environment = hooked_environment(os.environ, guard.folder, rate_table, settings) | {"PWD": str(directory)}
        words = filled(launch.command, steps=rate_table.steps, epochs=launch.epochs, seed=settings.seed or 0)
        try:
            process = subprocess.Popen(words, cwd=directory, env=environment)
        except OSError as error:
            raise InputError(f"Cannot run {words[0]!r}: {error.strerror}. Check the command.") from None
        with Relay() as relay:
            outcome = _Follower(launch, guard.folder, process, relay).follow()
        guard.leave_processes()
    return outcome


class _Follower:
    """Answers the hook until the training ends, which may outlive the shell that started it."""

    def __init__(self, launch: Launch, folder: Path, process: "subprocess.Popen[bytes]", relay: Relay) -> None:
        self._launch, self._folder, self._process, self._relay = launch, folder, process, relay
        self._refitter = Refitter(folder, launch.rate_table, launch.directory, launch.expected)
        self._hosts: dict[str, tuple[Trace, FinalScore]] = {}  # by the name of each one's trace
        self._signals_to_forward: list[int] = []  # those that only the process that we started has had
        self._has_diverged = False

    def follow(self) -> Outcome:
        while self._process.poll() is None or self._signal_survivors():
            self._relay.pass_on(self._send)
            self._poll()
            if self._has_diverged and self._launch.stops_if_diverged:
                self._process.kill()
                end_processes(self._folder)
            time.sleep(_POLL_SECONDS)
        self._poll(is_over=True)
        if self._process.returncode:  # a run that diverged may have been ended halfway through saving
            failed_loads = (
                event["unreadable"] for trace, _ in self._hosts.values() for event in trace.events["unreadable"]
            )
            self._refitter.refuses_to_resume(filter(None, failed_loads))
        if self._refitter.refusal:
            raise self._refitter.refusal
        return self._outcome()

    def _poll(self, is_over: bool = False) -> None:
        launch = self._launch
        for name in {TRACE, *(file.name for file in self._folder.glob(f"{TRACE}*"))}:
            if name not in self._hosts:
                self._hosts[name] = Trace(self._folder, name), FinalScore(self._folder, launch.directory, launch.tuned)
            trace, score = self._hosts[name]
            score.read(trace, is_over)
            self._refitter.answer(trace)
            is_erratic = bool(launch.tuned and launch.tuned.is_erratic)
            self._has_diverged |= score.has_diverged or has_blown_up(trace, may_rise=is_erratic)

    def _send(self, number: int) -> None:
        self._signals_to_forward = [number]
        self._process.send_signal(number)

    def _signal_survivors(self) -> bool:
        """Pass signals on to the processes that outlive the one that we started, and return whether there are any.

        Only those count that use torch, or may be about to. A shell that dies tells them nothing.
        """
        self._poll()
        training = {event["pid"] for event in self._hosts[TRACE][0].events["torch"]}
        left = [] if self._refitter.refusal else processes_of(self._folder)
        survivors = [each for each in left if each.pid in training or not training]
        while self._signals_to_forward:
            number = self._signals_to_forward.pop()
            for survivor in survivors:
                with suppress(psutil.Error):
                    survivor.send_signal(number)
        return bool(survivors)

    def _outcome(self) -> Outcome:
        """Make the outcome from the busiest host's trace, since the launcher's may be empty."""
        trace, reader = max(self._hosts.values(), key=lambda pair: pair[0].size)
        status, rate_table = self._process.returncode, self._refitter.rate_table
        for warning in on_applying(trace, self._refitter, has_finished=status == 0 and not self._has_diverged):
            logger.warning("%s", warning)
        metric, score = reader.score() or (TRAINING_LOSS, training_loss(trace, trace.main.rounds))
        is_not_finite = bool(score and not math.isfinite(score.value))
        ending: Ending = "failed" if status else "completed"
        if self._has_diverged or is_not_finite:
            ending = "diverged"
        elif self._relay.has_received and (
            status or not trace.main.groups or check.share_done(trace.main, rate_table) < 1
        ):
            ending = "interrupted"
        exit_status = 128 - status if status < 0 else status
        score = None if is_not_finite else score
        return Outcome(ending, exit_status, rate_table, trace, metric, score)
