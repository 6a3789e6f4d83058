"""Training a script with a winner."""

from typing import Annotated

import typer
from typer import Argument, Option

import lrbench_tune as lt
from lrbench_tune.cli.options import Command, Epochs


def apply(
    source: Annotated[str, Argument(metavar="DIR|RECIPE", help="A run folder, for its winner, or a policy or recipe.")],
    steps: Annotated[int | None, Option(min=1, metavar="N", help="Optimizer updates. Default: the winner's.")] = None,
    epochs: Epochs = None,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="The script's seed. Default: the winner's.")] = None,
    command: Command = None,
) -> None:
    """Run a script once with a winner: the command that was tuned, or the one after --."""
    raise typer.Exit(lt.apply(source, command, steps=steps, epochs=epochs, seed=seed))
