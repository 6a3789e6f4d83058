"""Arguments and options that several commands share."""

import functools
import inspect
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import lrbench_tune as lt
from lrbench_tune.cli.commands import WORD
from lrbench_tune.display.terminal import Terminal
from lrbench_tune.errors import InputError
from lrbench_tune.policies.optimizers import OPTIMIZERS
from lrbench_tune.results.result import Result
from lrbench_tune.workflows.catalog import TASKS, installed, load_task, without_arguments

TaskName = Annotated[
    str,
    Argument(
        metavar="TASK",
        help=f"file.py:name, or a ready-made task: {', '.join(installed(TASKS))}. "
        "For a script, leave it out and end with -- COMMAND.",
    ),
]
Seed = Annotated[int, Option(min=0, metavar="N", help="Fixes the initial weights and the order of the batches.")]
Baseline = Annotated[
    str | None, Option(metavar="POLICY", help="Your present policy, or file.py:name of a torch scheduler.")
]
_OPTIMIZERS = ", ".join(OPTIMIZERS)
Optimizer = Annotated[str | None, Option(metavar="NAME", help=f"In place of a Task's own: {_OPTIMIZERS}.")]
Optimizers = Annotated[
    list[str] | None,
    Option("--optimizer", metavar="NAME", help=f"In place of yours: {_OPTIMIZERS}. Repeat to compare."),
]
Out = Annotated[str | None, Option(metavar="DIR", help="A new run folder, as a path or URI. Default: under runs/.")]
Db = Annotated[
    str | None, Option(metavar="URL", help="The policy database: a SQLite file or postgresql://... Default: yours.")
]
Address = Annotated[str | None, Option(metavar="RAY", help="HOST:PORT of a Ray cluster, or slurm inside a job.")]
Verbose = Annotated[bool, Option("--verbose", help="Show Ray's and the workers' output, and tracebacks.")]
Top = Annotated[int, Option(min=1, metavar="N", help="How many policies.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Version = Annotated[bool, Option("--version", help="Print the version.")]


Command = Annotated[list[str] | None, Option(WORD, hidden=True)]
Epochs = Annotated[int | None, Option(min=1, metavar="N", help="Epochs in a full run: what {epochs} stands for.")]
Steps = Annotated[
    int | None, Option(min=1, metavar="N", help="Optimizer updates in a full run, or what {steps} stands for.")
]
Metric = Annotated[
    str | None,
    Option(metavar="NAME", help="The one that decides. For a script, its label. Default: its validation metric."),
]
Mode = Annotated[str | None, Option(metavar="min|max", help="Which way the metric is better, unless that is plain.")]


@dataclass
class TaskOptions:
    """The options that name a task or a script, and override its settings."""

    task: TaskName
    data: Annotated[Path | None, Option(metavar="DIR", help="The folder with the task's data set.")] = None
    steps: Steps = None
    epochs: Epochs = None
    precision: Annotated[str | None, Option(metavar="NAME", help="float32, bfloat16 or float16.")] = None
    metric: Metric = None
    mode: Mode = None
    score: Annotated[
        str | None,
        Option(
            metavar="last|best",
            help="Which of a script's evaluations counts. Default: last, or best if it stops early.",
        ),
    ] = None
    trial_timeout: Annotated[
        str | None, Option(metavar="TIME", help="End a script's trial after this long, as in 2h.")
    ] = None
    allow_uploads: Annotated[
        bool, Option("--allow-uploads", help="Let a script's trials use W&B and MLflow, and push to the Hub.")
    ] = False
    command: Command = None

    def load(self, optimizer: str | None = None) -> Any:
        """Return the task or script, with the options applied. Raise InputError for one that does not apply."""
        metric = metric_option(self.metric, self.mode)
        task = self._script(metric) if self.command else load_task(self.task, self.data, self.steps)
        changes = {"precision": self.precision, "metric": metric, "optimizer": optimizer, "epochs": self.epochs}
        for_scripts = {"score": self.score, "trial_timeout": self.trial_timeout, "allow_uploads": self.allow_uploads}
        changes = {name: value for name, value in (changes | for_scripts).items() if value}
        if not (self.command or isinstance(task, lt.Script)):
            for name in changes.keys() & for_scripts:
                raise InputError(f"--{name.replace('_', '-')} is for scripts, and {task.name} is none. Leave it out.")
        if optimizer and hasattr(task, "with_optimizer"):
            task = task.with_optimizer(changes.pop("optimizer"))
        for name in changes.keys() - {field.name for field in fields(task)}:
            raise InputError(f"{task.name} sets its own {name}. Leave out --{name}.")
        if self.epochs and not self.steps:
            changes["steps"] = None
        return replace(task, **changes)

    def _script(self, metric: Any) -> Any:
        if self.data:
            raise InputError("A script finds its own data. Leave out --data, or put it in the command, after --.")
        return lt.Script(self.command or (), metric, steps=self.steps, epochs=self.epochs)


def metric_option(name: str | None, mode: Any) -> "str | lt.Metric | None":
    """Combine --metric and --mode into the `metric` argument of the Python interface."""
    if mode and not name:
        raise InputError("--mode says which way a metric is better, so name that metric too.")
    return lt.Metric(name, mode=mode) if name and mode else name


@dataclass
class PlacementOptions:
    """The options that say where trials run and where their results go."""

    address: Address = None
    cpus_per_trial: Annotated[float | None, Option(metavar="N", help="Default: 1, or a GPU's share.")] = None
    gpus_per_trial: Annotated[
        float | None,
        Option(metavar="N", help="0.5 shares a GPU; a script may take several. Default: 1 if there is any."),
    ] = None
    checkpoint_seconds: Annotated[float | None, Option(metavar="N", help="Time between checkpoints. Default: 60.")] = (
        None
    )
    autoscale: Annotated[
        bool | None, Option(help="Whether to wait for nodes that the cluster lacks now. Default: detected.")
    ] = None
    scratch: Annotated[
        str | None, Option(metavar="DIR", help="For the files of scripts' running trials. Default: $TMPDIR.")
    ] = None
    db: Db = None
    verbose: Verbose = False


def grouped(command: Callable[..., Any]) -> Callable[..., Any]:
    """Let a command take the dataclasses above as parameters. Typer sees their fields in their place."""
    own = inspect.signature(command).parameters
    groups = {name: p.annotation for name, p in own.items() if p.annotation in (TaskOptions, PlacementOptions)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def with_groups(**arguments: Any) -> Any:
        built = {name: groups[name](**{key: arguments.pop(key) for key in keys}) for name, keys in members.items()}
        return command(**arguments, **built)

    flat = [p.replace(kind=p.KEYWORD_ONLY) for name in own for p in members.get(name, {name: own[name]}).values()]
    with_groups.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    with_groups.__annotations__ = {p.name: p.annotation for p in flat}
    return with_groups


def print_json(data: object) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))


def conclude(workflow: Callable[[], Result], as_json: bool) -> None:
    """Run the workflow, print its result, and exit with a nonzero status if it did not succeed."""
    try:
        with without_arguments(), redirect_stdout(sys.stderr), _children_to_stderr() if as_json else nullcontext():
            result = workflow()
    except KeyboardInterrupt as stop:
        Terminal(stderr=True).say(" ".join(["Stopped.", *getattr(stop, "__notes__", ())]), "yellow")
        raise typer.Exit(130) from None
    if as_json:
        print_json(result.to_dict())
    else:
        Terminal().result(result)
    if not result.succeeded:
        raise typer.Exit(_failure_status(result))


def _failure_status(result: Result) -> int:
    """Return the script's own exit status if it failed or was stopped under `train`, and otherwise 1."""
    runs = result.final_runs
    if result.is_training and runs and runs[-1].status in ("failed", "interrupted"):
        return runs[-1].exit_status or 1
    return 1


@contextmanager
def _children_to_stderr() -> Iterator[None]:
    """Send child processes' output to standard error, so that a script's prints do not spoil the JSON."""
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
