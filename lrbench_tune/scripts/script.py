"""Defines `Script`, the workload that is a user's own unedited training command."""

import os
import re
import shlex
import shutil
from collections.abc import Sequence
from contextlib import chdir
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import ClassVar, Literal, Self

from lrbench_tune.durations import seconds_in
from lrbench_tune.errors import InputError, check_count, check_name
from lrbench_tune.metrics import RESERVED, Metric, as_metric
from lrbench_tune.planning.plain_numbers import use_plain_numbers
from lrbench_tune.planning.workload import TrialRunner, Worker
from lrbench_tune.policies.optimizers import FOR_SCRIPTS
from lrbench_tune.results.profile import Ability, ScriptProfile
from lrbench_tune.scripts.launch.command import check_lengths, checked_command
from lrbench_tune.scripts.launch.guard import Guard
from lrbench_tune.scripts.launch.snapshot import Snapshot
from lrbench_tune.scripts.scores.literal import LiteralLabel
from lrbench_tune.scripts.trials import ScriptRunner

_ABILITIES = (
    Ability.OWN_SCHEDULE,
    Ability.SPAN_DEVICES,
    Ability.SWAP_OPTIMIZER,
    Ability.SHORTEN,
    Ability.SEED,
    Ability.CHANGE_POLICY,
)


@dataclass(frozen=True, eq=False)
class Script:
    """A command that trains with PyTorch. Each trial runs it unedited, with its rates set from outside.

    Attributes:
        command: A list of arguments, never shell text. `{steps}` or `{epochs}` in it stands for a trial's length,
            and `{seed}` for its seed. Without them, trials are shortened and seeded from outside.
        metric: The label of the number that decides, a pattern with one group, or an `lt.Metric`. By default, the
            validation metric that the script prints or logs.
        steps: What `{steps}` is in a full run. Without that placeholder, a run's optimizer updates, which
            are counted if it is left out.
        epochs: What `{epochs}` is in a full run.
        name: Names it in the policy database. By default, the folder's name and the script's.
        directory: The folder that it runs in. By default, the present one.
        score: Which evaluation counts: "last" or "best". By default the last, or the best if the script stops early.
        trial_timeout: The longest that a trial may take, in seconds or as in "2h". By default, a trial is ended only
            if it is silent for far longer than the baseline ever was.
        allow_uploads: Whether trials may log to W&B and MLflow, and push to the Hugging Face Hub.
    """

    command: Sequence[str]
    metric: str | Metric | None = None
    _: KW_ONLY
    steps: int | None = None
    epochs: int | None = None
    name: str = ""
    directory: str | Path = field(default_factory=Path.cwd)
    score: Literal["last", "best"] | None = None
    trial_timeout: float | str | timedelta | None = None
    allow_uploads: bool = False
    _snapshot: Snapshot | None = field(default=None, init=False, repr=False)

    trains_with_our_torch: ClassVar[bool] = False

    def __post_init__(self) -> None:
        use_plain_numbers(self)
        command, directory = checked_command(self.command), Path(self.directory).expanduser().resolve()
        if self.score not in (None, "last", "best"):
            raise InputError(f'A script\'s score is its "last" evaluation or its "best"; got {self.score!r:.40}.')
        timeout = None if self.trial_timeout is None else seconds_in(self.trial_timeout, "A trial's timeout")
        for name in ("steps", "epochs"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_lengths(command, self.steps, self.epochs)
        named = {"command": command, "directory": directory, "metric": _checked(self.metric), "trial_timeout": timeout}
        named["name"] = self.name or f"{directory.name}-{_program(command)}"
        for name, value in named.items():
            object.__setattr__(self, name, value)
        check_name("name", self.name)

    def examine(self, gpus: float | None = None) -> ScriptProfile:
        """Check that the command can run, and return what is known of the script before it has."""
        if os.name != "posix":
            raise InputError("Scripts are tuned on Linux and macOS. On Windows, use WSL.")
        if not Path(self.directory).is_dir():
            raise InputError(f"The script's folder {self.directory} does not exist. Check the path.")
        with chdir(self.directory):
            if not shutil.which(self.command[0]):
                raise InputError(
                    f"Cannot run {self.command[0]!r}: there is no such program. Give the command as separate "
                    "words, starting with one such as python, bash or torchrun."
                )
        metric = _checked(self.metric)
        return ScriptProfile(
            name=self.name,
            dataset=self.name,
            model=self.name,
            optimizer="",
            steps=self.steps or 0,
            metric=metric.name if metric else "score",
            mode=metric.mode if metric else None,
            settings=shlex.join(self.command),
            abilities=_ABILITIES,
            takes=FOR_SCRIPTS,
            command=tuple(self.command),
            directory=str(self.directory),
            epochs=self.epochs,
            score=self.score or "",
        )

    def pinned(self, like: "Script | None" = None) -> Self:
        """Return a copy whose trials see its folder as it is now. One `like` it in that folder lends its snapshot."""
        shared = like._snapshot if like and like.directory == self.directory else None
        script = replace(self)
        object.__setattr__(script, "_snapshot", shared or Snapshot(Path(self.directory), self.command))
        return script

    def open(self, worker: Worker) -> TrialRunner:
        """Return the runner of this script's trials on one worker."""
        snapshot = self._snapshot or Snapshot(Path(self.directory), self.command)  # a run of format 2 has none
        timeout = None if self.trial_timeout is None else seconds_in(self.trial_timeout, "A trial's timeout")
        return ScriptRunner(snapshot, _checked(self.metric), timeout, self.allow_uploads, worker, Guard(worker.scratch))


def _checked(given: str | Metric | None) -> Metric | None:
    if given is None:
        return None
    metric = as_metric(given)
    if metric.compute or metric.name in RESERVED:
        raise InputError(f"A script's metric is the label that it prints, and none of {', '.join(RESERVED)}.")
    LiteralLabel(metric)  # a bad pattern is refused now
    return replace(metric, fraction=False)


def _program(command: Sequence[str]) -> str:
    files = [Path(word).stem for word in command if word.endswith((".py", ".sh"))]
    modules = [command[index + 1] for index, word in enumerate(command[:-1]) if word == "-m"]
    return re.sub(r"[^\w.-]+", "-", [*files, *modules[::-1], Path(command[0]).name][0])
