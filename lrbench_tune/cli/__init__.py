"""The command line: it parses arguments, calls one workflow and prints.

Commands import torch and Ray only when they run, so that --help and quick errors stay quick.
"""

import atexit
import gc
import sys

import typer

from lrbench_tune.cli import checking, database, exporting, serve, show, training
from lrbench_tune.cli.commands import EndsInCommand, TaskOrCommand
from lrbench_tune.cli.options import Version
from lrbench_tune.display.terminal import Terminal
from lrbench_tune.errors import InputError, StorageError
from lrbench_tune.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    training.train,
    training.search,
    training.compare,
    training.run,
    training.verify,
    training.compose,
    training.range_test,
):
    app.command(cls=TaskOrCommand)(command)
for command in (checking.inspect, training.apply):
    app.command(cls=EndsInCommand)(command)
for command in (
    exporting.export,
    training.confirm,
    training.resume,
    database.recommend,
    database.rank,
    show.show,
    serve.serve,
    checking.doctor,
):
    app.command()(command)
app.add_typer(database.db, name="db")


@app.callback(invoke_without_command=True)
def _root(version: Version = False) -> None:
    """Find the learning-rate policy that trains your PyTorch model best.

    Start with: lrbench-tune train -- python train.py
    """
    if version:
        print(f"lrbench-tune {__version__}")
        raise typer.Exit


def main() -> None:
    """Run the command line. Bad input exits with status 2, and a storage error with 3."""
    atexit.register(gc.freeze)  # or Python would spend seconds at exit looking for garbage in torch and Ray
    try:
        app(prog_name="lrbench-tune")
    except (InputError, StorageError) as error:
        if "--verbose" in sys.argv:
            sys.excepthook(type(error), error, error.__traceback__)
        for line in [*f"Error: {error}".split("\n"), *getattr(error, "__notes__", ())]:
            Terminal(stderr=True).say(line, "red")
        sys.exit(2 if isinstance(error, InputError) else 3)
