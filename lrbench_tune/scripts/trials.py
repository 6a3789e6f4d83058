"""Runs a plan's trials of a Script, each as the user's command in a child process."""

import errno
import os
import shutil
import socket
import subprocess
import time
import uuid
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from lrbench_tune.errors import InputError, StorageError
from lrbench_tune.metrics import TRAINING_LOSS, Metric
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.workload import SECONDS_BETWEEN_REPORTS, Progress, Training, Worker
from lrbench_tune.reported import OUTPUT
from lrbench_tune.results.folder import files_folder, log_file
from lrbench_tune.results.profile import ScriptProfile, TaskProfile
from lrbench_tune.results.result import RANKED_ROLES
from lrbench_tune.scripts.launch.command import filled
from lrbench_tune.scripts.launch.guard import Guard, clean_up, end_processes
from lrbench_tune.scripts.launch.injection import HookSettings, hooked_environment
from lrbench_tune.scripts.launch.snapshot import Snapshot
from lrbench_tune.scripts.launch.workspace import Workspace
from lrbench_tune.scripts.outcomes import notes, refusals
from lrbench_tune.scripts.outcomes.outcome import record_of
from lrbench_tune.scripts.outcomes.watch import Watch
from lrbench_tune.scripts.rates.answering import Answerer
from lrbench_tune.scripts.rates.changing import PolicyChanger
from lrbench_tune.scripts.rates.rate_table import RateTable

_POLL_SECONDS = 0.1
_LEAST_SILENCE, _TIMES_USUAL_SILENCE = 45, 5  # seconds, and on top of that, times the baseline's longest
_MOST_AT_ONCE = 20  # evaluations from one look: each costs Tune more time than an update may take
_LEAST_ROOM = 1 << 20  # bytes


@dataclass(frozen=True)
class ScriptRunner:
    """Runs one worker's trials. `asked` is the user's metric, if they named one."""

    snapshot: Snapshot
    asked: Metric | None
    timeout: float | None
    uploads: bool
    worker: Worker
    guard: Guard

    def __call__(self, trial: Trial, task: TaskProfile) -> Training:
        assert isinstance(task, ScriptProfile)
        folder = self.guard.folder / trial.key
        folder.mkdir()
        try:
            return (yield from self._train(trial, task, folder))
        except StorageError:  # of the run folder
            raise
        except OSError as error:
            _check_room(folder, str(error))
            raise
        finally:
            clean_up(folder)

    def _train(self, trial: Trial, task: ScriptProfile, folder: Path) -> Training:
        if not self.snapshot.home.is_dir():
            raise InputError(
                f"{socket.gethostname()} has no folder {self.snapshot.home}. Every node needs the script's."
            )
        steps, epochs = _length(trial, task)
        rate_table = RateTable.on(task, None if trial.own_schedule else trial.recipe, steps)
        if rate_table.layout and rate_table.layout.obstacle and rate_table.factor is None:
            raise refusals.beyond_a_policy(rate_table.layout.obstacle)
        workspace = Workspace(self.snapshot, folder / "root")
        is_first_run = _is_first_run(trial, task)
        settings = HookSettings(
            run=uuid.uuid4().hex[:8],
            describes=bool(trial.own_schedule),
            counts_updates=is_first_run,
            reads_loss=is_first_run or TRAINING_LOSS in (trial.scored_by, task.metric),
            uploads=self.uploads,
            is_live=trial.plateau is not None,
        ).seeded(trial.seed, task.command)
        changer = PolicyChanger(folder, rate_table, trial.plateau) if trial.plateau else None
        lengths = {"steps": task.steps, "epochs": task.epochs} if task.lengths else {"steps": steps, "epochs": epochs}
        command = filled(task.command, seed=trial.seed, **lengths)
        with (folder / OUTPUT).open("ab") as output:
            process = subprocess.Popen(
                list(map(workspace.with_own_paths, command)),
                cwd=workspace.directory,
                env=hooked_environment(self._environment(workspace), folder, rate_table, settings, workspace),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        watch = Watch(folder, workspace.directory, self.asked, trial, task, rate_table)
        try:
            status = yield from self._follow(process, watch, folder, changer)
        finally:
            end_processes(folder)
            process.wait()
            self.worker.folder.put(folder / OUTPUT, log_file(trial.key))
        record = record_of(watch, status)
        if record.status == "failed":
            _check_room(folder, record.error or "")
        if record.trained and record.role in RANKED_ROLES:
            for name, file in list(workspace.written()):
                self.worker.folder.put(file, f"{files_folder(trial.key)}/{name}")
        return replace(record, notes=(*record.notes, *notes.on_files(watch.trace, workspace, self._changed(workspace))))

    def _follow(
        self, process: "subprocess.Popen[bytes]", watch: Watch, folder: Path, changer: PolicyChanger | None
    ) -> Generator[Progress, None, int | None]:
        """Yield each evaluation as it comes. Return the exit status, or None once the rest is not needed."""
        began = reported = time.monotonic()
        is_first_run = _is_first_run(watch.trial, watch.task)
        answerer, news = Answerer(folder, watch.rate_table), notes.News(watch)
        while True:
            status = _wait(process)
            watch.look(is_over=status is not None)
            answerer.answer(watch.trace)
            evaluations = watch.new_evaluations()
            if changer and evaluations and status is None:
                for _, value in evaluations:
                    changer.observe(watch.metric, value)
                watch.rate_table = changer.rate_table
            policy = watch.rate_table.recipe.policy if watch.rate_table.recipe else None
            for step, value in evaluations[-_MOST_AT_ONCE:]:
                yield Progress(step, step, {"step": step, watch.metric.name: value}, policy=policy)
            now = time.monotonic()
            if status is None:
                watch.refusal = watch.refusal or self._timeout_error(watch, now - began)
            is_over = status is not None or watch.has_seen_enough
            if now - reported >= SECONDS_BETWEEN_REPORTS or (is_over and is_first_run):
                reported, step = now, watch.rate_table.step_after(watch.trace.main.rounds)
                self.worker.folder.mirror(folder / OUTPUT, log_file(watch.trial.key))
                yield Progress(step, step, {}, news=tuple(news.take()) if is_first_run else ())
            if is_over:
                return status

    def _timeout_error(self, watch: Watch, seconds: float) -> InputError | None:
        facts = watch.task.facts
        if self.timeout:
            return refusals.timed_out(self.timeout, watch.board.excerpt) if seconds > self.timeout else None
        if not facts or not (facts.is_whole_run or watch.trial.role == "miniature"):  # a probe saw no run's end
            return None
        if watch.silence > _LEAST_SILENCE + _TIMES_USUAL_SILENCE * facts.timing.longest_silence:
            return refusals.hung(watch.silence, facts.timing.longest_silence, watch.board.excerpt)
        return None

    def _changed(self, workspace: Workspace) -> list[Path]:
        """Return the user's files that changed during the trial, apart from the run folder, which is meant to."""
        out = Path(self.worker.folder.location).resolve()
        changed = {file: file.resolve() for file in workspace.changed_originals()}
        return [file for file, real in changed.items() if not (real.is_relative_to(out) or out.is_relative_to(real))]

    def _environment(self, workspace: Workspace) -> dict[str, str]:
        with socket.create_server(("127.0.0.1", 0)) as unused:  # for a script that expects to be told one
            port = str(unused.getsockname()[1])
        return {
            "OMP_NUM_THREADS": str(self.worker.cpus),
            **self.worker.environment,
            "MASTER_PORT": port,
            "PWD": str(workspace.directory),
            "PYTHONUNBUFFERED": "1",  # so that the output shows after which update a score was printed
        }


def _length(trial: Trial, task: ScriptProfile) -> tuple[int, int | None]:
    """Return the steps to expect, or 0 if that is not known yet, and the epochs to ask for."""
    is_one_epoch = trial.role == "probe" and not trial.reach and not trial.steps
    if not task.epochs or task.lengths or not (trial.steps or is_one_epoch):
        return trial.steps or task.steps, task.epochs
    epochs = max(1, round(task.epochs * trial.steps / task.steps)) if trial.steps else 1
    return round(task.steps * epochs / task.epochs), epochs


def _is_first_run(trial: Trial, task: ScriptProfile) -> bool:
    return bool(trial.own_schedule) and not task.facts


def _check_room(folder: Path, error: str) -> None:
    """Raise StorageError if the disk is full, since every further trial would fail alike.

    It goes by both the error and the free space: a script that fills the disk may die silently, or clean up first.
    """
    is_named = any(os.strerror(number) in error for number in (errno.ENOSPC, errno.EDQUOT))
    if is_named or shutil.disk_usage(folder).free < _LEAST_ROOM:
        raise StorageError(
            f"{folder.parents[1]} on {socket.gethostname()} is full, and trials keep their files there. Make room, or "
            "name another place with --scratch DIR."
        )


def _wait(process: "subprocess.Popen[bytes]") -> int | None:
    with suppress(subprocess.TimeoutExpired):
        return process.wait(_POLL_SECONDS)
    return None
