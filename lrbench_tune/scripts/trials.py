"""A plan's trials on a Script: each is the user's command, as a child process."""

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
from lrbench_tune.metrics import Metric
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.trainee import SECONDS_BETWEEN_REPORTS, Progress, Training, Worker
from lrbench_tune.reported import OUTPUT
from lrbench_tune.results.folder import files_folder, log_file
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import RANKED_ROLES
from lrbench_tune.scripts import notes, refusals
from lrbench_tune.scripts.changing import PolicyChanger
from lrbench_tune.scripts.command import filled, mentions
from lrbench_tune.scripts.course import Course
from lrbench_tune.scripts.guard import Guard, clean_up, end_processes
from lrbench_tune.scripts.injection import HookSettings, hooked_environment
from lrbench_tune.scripts.outcome import own_record, record_of
from lrbench_tune.scripts.snapshot import Snapshot
from lrbench_tune.scripts.watch import Watch
from lrbench_tune.scripts.workspace import Workspace

_SECONDS_BETWEEN_LOOKS = 0.1
_LEAST_SILENCE, _TIMES_USUAL_SILENCE = 45, 5  # seconds, and on top of that, times the baseline's longest
_MOST_AT_ONCE = 20  # evaluations from one look: each costs Tune more time than an update may take
_LEAST_ROOM = 1 << 20  # bytes
_GLIMPSES_APART = 1.25  # in rounds, as a factor


@dataclass(frozen=True)
class ScriptRunner:
    """One worker's trials. `asked` is the user's metric, if they named one."""

    snapshot: Snapshot
    asked: Metric | None
    timeout: float | None
    uploads: bool
    worker: Worker
    guard: Guard

    def __call__(self, trial: Trial, task: TaskProfile) -> Training:
        folder = self.guard.folder / trial.key
        folder.mkdir()
        try:
            return (yield from self._train(trial, task, folder))
        except OSError as error:
            _check_room(folder, str(error))
            raise
        finally:
            clean_up(folder)

    def _train(self, trial: Trial, task: TaskProfile, folder: Path) -> Training:
        if not self.snapshot.home.is_dir():
            raise InputError(
                f"{socket.gethostname()} has no folder {self.snapshot.home}. Every node needs the script's."
            )
        steps, epochs = _length(trial, task)
        course = Course.on(task, None if trial.own_schedule else trial.recipe, steps)
        if course.layout and course.layout.obstacle and course.factor is None:
            raise refusals.beyond_a_policy(course.layout.obstacle)
        workspace = Workspace(self.snapshot, folder / "root")
        settings = HookSettings(
            run=uuid.uuid4().hex[:8],
            seed=trial.seed,
            seed_shift=0 if mentions(task.command, "seed") else trial.seed,
            surveys=bool(trial.own_schedule),
            uploads=self.uploads,
            is_live=trial.plateau is not None,
            thinning=_thinning(task, steps),
        )
        changer = PolicyChanger(folder, course, trial.plateau) if trial.plateau else None
        command = filled(task.command, steps=steps, epochs=epochs, seed=trial.seed)
        with (folder / OUTPUT).open("ab") as output:
            process = subprocess.Popen(
                list(map(workspace.with_own_paths, command)),
                cwd=workspace.directory,
                env=hooked_environment(self._environment(workspace), folder, course, settings, workspace),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        watch, began = Watch(folder, workspace.directory, self.asked, trial, task, course), time.monotonic()
        try:
            status = yield from self._follow(process, watch, folder / OUTPUT, changer)
        finally:
            end_processes(folder)
            process.wait()
            self.worker.folder.put(folder / OUTPUT, log_file(trial.key))
        seconds = time.monotonic() - began
        record = record_of(watch, status, seconds)
        if record.status == "failed":
            _check_room(folder, record.error or "")
        if record.trained and trial.role in RANKED_ROLES:
            for name, file in list(workspace.written()):
                self.worker.folder.put(file, f"{files_folder(trial.key)}/{name}")
        return replace(record, notes=(*record.notes, *notes.on_files(watch.trace, workspace, self._changed(workspace))))

    def _follow(
        self, process: "subprocess.Popen[bytes]", watch: Watch, log: Path, changer: PolicyChanger | None
    ) -> Generator[Progress, None, int | None]:
        """Yields each evaluation as it comes. Returns the exit status, or None once the rest is not needed."""
        began = reported = time.monotonic()
        glimpsed = 0
        while True:
            status = _wait(process)
            watch.look(is_over=status is not None)
            evaluations = watch.new_evaluations()
            if changer and evaluations and status is None:
                for _, value in evaluations:
                    changer.observe(watch.metric, value)
                watch.course = changer.course
            policy = watch.course.recipe.policy if watch.course.recipe else None
            for step, value in evaluations[-_MOST_AT_ONCE:]:
                yield Progress(step, step, {"step": step, watch.metric.name: value}, policy=policy)
            now = time.monotonic()
            if status is None:
                watch.refusal = watch.refusal or self._lateness(watch, now - began)
            if status is not None or watch.has_seen_enough:
                return status
            if now - reported >= SECONDS_BETWEEN_REPORTS:
                reported, glimpse = now, None
                self.worker.folder.mirror(log, log_file(watch.trial.key))
                if _is_first_run(watch) and watch.series and watch.board.settled > glimpsed * _GLIMPSES_APART:
                    glimpsed, glimpse = watch.board.settled, _glimpse(watch, now - began)
                step = watch.course.step_after(watch.trace.main.rounds)
                yield Progress(step, step, {}, glimpse)

    def _lateness(self, watch: Watch, seconds: float) -> InputError | None:
        habits = watch.task.habits
        if self.timeout:
            return refusals.timed_out(self.timeout, watch.board.excerpt) if seconds > self.timeout else None
        if habits and watch.silence > _LEAST_SILENCE + _TIMES_USUAL_SILENCE * habits.longest_silence:
            return refusals.hung(watch.silence, habits.longest_silence, watch.board.excerpt)
        return None

    def _changed(self, workspace: Workspace) -> list[Path]:
        """The run's own folder is meant to change."""
        out = Path(self.worker.folder.location).resolve()
        changed = {file: file.resolve() for file in workspace.changed_originals()}
        return [file for file, real in changed.items() if not (real.is_relative_to(out) or out.is_relative_to(real))]

    def _environment(self, workspace: Workspace) -> dict[str, str]:
        with socket.create_server(("127.0.0.1", 0)) as unused:  # or launchers side by side would meet on one port
            port = str(unused.getsockname()[1])
        return {
            "OMP_NUM_THREADS": str(self.worker.cpus),
            **self.worker.environment,
            "MASTER_PORT": port,
            "PET_MASTER_PORT": port,
            "PWD": str(workspace.directory),
            "PYTHONUNBUFFERED": "1",  # so that the output shows after which update a score was printed
        }


def _thinning(task: TaskProfile, steps: int) -> dict[str, int] | None:
    loader = task.habits.thinning if task.habits else None
    if not loader or steps >= task.steps:
        return None
    kept = round(steps / loader.passes) * loader.batches_per_update if loader.batches else 0
    return {"steps": steps, "examples": loader.examples, "batches": loader.batches, "kept": kept}


def _length(trial: Trial, task: TaskProfile) -> tuple[int, int | None]:
    """The steps to expect, or 0 if that is not known yet, and the epochs to ask for."""
    if trial.steps == 1 and trial.own_schedule and not task.takes_a_length:  # a glance
        return task.steps, None
    if not task.epochs or (not trial.steps and trial.role == "full"):
        return trial.steps or task.steps, task.epochs
    epochs = max(1, round(task.epochs * trial.steps / task.steps)) if trial.steps else 1
    return round(task.steps * epochs / task.epochs), epochs


def _is_first_run(watch: Watch) -> bool:
    return bool(watch.trial.own_schedule) and not watch.task.habits


def _glimpse(watch: Watch, seconds: float) -> Record:
    """The record that the run would have if it ended now."""
    return replace(own_record(watch, "stopped", seconds), role="partial", notes=(notes.on_score(watch),))


def _check_room(folder: Path, error: str) -> None:
    """Every further trial would fail alike. A script that fills the disk may die without a word, or clean up first."""
    is_named = any(os.strerror(number) in error for number in (errno.ENOSPC, errno.EDQUOT))
    if is_named or shutil.disk_usage(folder).free < _LEAST_ROOM:
        raise StorageError(
            f"{folder.parents[1]} on {socket.gethostname()} is full, and trials keep their files there. Make room, or "
            "name another place with --scratch DIR."
        )


def _wait(process: "subprocess.Popen[bytes]") -> int | None:
    with suppress(subprocess.TimeoutExpired):
        return process.wait(_SECONDS_BETWEEN_LOOKS)
    return None
