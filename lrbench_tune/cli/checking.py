"""The `inspect` and `doctor` commands, which check a script, a machine or a cluster."""

from typing import Annotated

import typer
from typer import Option

import lrbench_tune as lt
from lrbench_tune.cli.options import (
    Address,
    Command,
    Epochs,
    Json,
    Metric,
    Mode,
    Steps,
    Verbose,
    metric_option,
    print_json,
)
from lrbench_tune.display.terminal import Terminal


def inspect(
    steps: Steps = None,
    epochs: Epochs = None,
    metric: Metric = None,
    mode: Mode = None,
    as_json: Json = False,
    command: Command = None,
) -> None:
    """Probe the script after --, and show what would be tuned, on what evidence, and at what cost."""
    if not command:
        raise lt.InputError("Give the command after --, as in: lrbench-tune inspect -- python train.py")
    from lrbench_tune.workflows.inspect import inspection_of

    inspection = inspection_of(lt.Script(command, metric_option(metric, mode), steps=steps, epochs=epochs))
    if as_json:
        print_json(inspection.to_dict())
    else:
        Terminal().sections(inspection.sections())


def doctor(
    address: Address = None,
    out: Annotated[str | None, Option(metavar="DIR", help="Where runs will be kept. Default: runs/.")] = None,
    verbose: Verbose = False,
    as_json: Json = False,
) -> None:
    """Check that every node can train on each of its devices, and share checkpoints."""
    checks, terminal = lt.doctor(address=address, out=out, verbose=verbose), Terminal()
    failed = [check for check in checks if check.remedy]
    if as_json:
        print_json({"ok": not failed, "checks": [check._asdict() for check in checks]})
    else:
        rows = [[c.node, c.subject, "FAILED" if c.remedy else "ok", f"{c.outcome}. {c.remedy or ''}"] for c in checks]
        terminal.table(["node", "check", "", "outcome"], rows, wide="outcome")
        terminal.say(f"{len(failed)} of {len(checks)} checks failed." if failed else "All is well.", "bold")
    raise typer.Exit(1 if failed else 0)
