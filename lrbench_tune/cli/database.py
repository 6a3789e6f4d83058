"""The commands that work on the policy database."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import lrbench_tune as lt
from lrbench_tune.cli.options import Db, Json, Mode, Optimizer, TaskOptions, Top, grouped, metric_option, print_json
from lrbench_tune.display.terminal import Terminal
from lrbench_tune.workflows.catalog import is_file_reference, load_task

db = typer.Typer(no_args_is_help=True, help="Export or import the policy database.", rich_markup_mode=None)


def rank(
    task: Annotated[
        str | None, Argument(metavar="[TASK]", help="A task's name, or file.py:name. Default: all.")
    ] = None,
    by: Annotated[str | None, Option(metavar="METRIC", help="Default: each task's own.")] = None,
    mode: Mode = None,
    top: Top = 10,
    dataset: Annotated[str | None, Option(metavar="NAME", help="Only this data set.")] = None,
    model: Annotated[str | None, Option(metavar="NAME", help="Only this model.")] = None,
    optimizer: Annotated[str | None, Option(metavar="NAME", help="Only this optimizer.")] = None,
    steps: Annotated[int | None, Option(min=1, metavar="N", help="Only this step budget.")] = None,
    published: Annotated[bool, Option("--published", help="The paper's figures, in place of measured ones.")] = False,
    data: Annotated[Path | None, Option(metavar="DIR", help="The data folder, if file.py:name needs one.")] = None,
    db: Db = None,
    as_json: Json = False,
) -> None:
    """Rank the stored policies, for each task and step budget."""
    if task and is_file_reference(task):
        with redirect_stdout(sys.stderr):
            task = load_task(task, data, steps).name
    database, terminal = lt.Database(db), Terminal()
    boards = database.rank(
        task,
        by=metric_option(by, mode),
        top=top,
        dataset=dataset,
        model=model,
        optimizer=optimizer,
        steps=steps,
        published=published,
    )
    if as_json:
        longest = max(boards, key=lambda board: board.task.steps, default=None)
        ranking = longest.to_dict()["ranking"] if longest and len({b.task.name for b in boards}) == 1 else []
        best = next((entry for entry in ranking if entry["rank"]), None)
        rankings = [board.to_dict() for board in boards]
        print_json({"best": best, "ranking": ranking, "rankings": rankings, "steps_trained": 0, "out": None})
        return
    for board in boards:
        terminal.board(board, () if published else database.ranges(board.task))
    if not boards:
        known = [board.task for board in database.rank(published=True)] if published else database.tasks()
        names = ", ".join(dict.fromkeys(stored.name for stored in known)) or "none yet"
        terminal.say(f"No full run matches. Tasks in {'the paper' if published else database.location}: {names}.")
        if not published:
            terminal.say("Run a search to store some, or see the paper's figures with --published.")


@grouped
def recommend(
    source: TaskOptions, *, top: Top = 3, optimizer: Optimizer = None, db: Db = None, as_json: Json = False
) -> None:
    """Suggest policies from similar stored tasks, without training."""
    with redirect_stdout(sys.stderr):
        found = lt.recommend(source.load(optimizer), top=top, db=db)
    terminal = Terminal()
    if as_json:
        ranking = [each.to_dict() for each in found]
        print_json({"best": ranking[0] if ranking else None, "ranking": ranking, "steps_trained": 0, "out": None})
    elif found:
        for number, each in enumerate(found, 1):
            terminal.say(f"{number}. {each.recipe}", "bold")
            terminal.say(f"   {each.reason}")
        terminal.say("Nothing was trained. Try them with `lrbench-tune run` or `lrbench-tune verify`.", "dim")
    else:
        terminal.say("No stored task with this kind of optimizer is similar. Use `lrbench-tune search`.")
    if not found:
        raise typer.Exit(1)


@db.command("export")
def export(
    file: Annotated[Path, Argument(metavar="FILE", help="A .jsonl for everything, or a .csv for a summary.")],
    db: Db = None,
) -> None:
    """Write the measured results to a file."""
    Terminal().say(f"Exported {lt.Database(db).export(file):,} results to {file}.")


@db.command("import")
def import_(file: Annotated[Path, Argument(metavar="FILE", help="A .jsonl export.")], db: Db = None) -> None:
    """Add an export's results. Those already there are not added again."""
    Terminal().say(f"Added {lt.Database(db).import_(file):,} new results.")
