"""Writes reference.md and commands.md from the source. Run it with `make reference`."""

import inspect
import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import typer.main

import lrbench_tune as lt
import search_spaces
from lrbench_tune.cli import app
from lrbench_tune.planning.workload import Workload
from lrbench_tune.workflows.arguments import Options, Placement

NOTICE = "Generated from the source by `make reference`."
SHARED_BY = 4  # an option of this many commands is explained once
FOR_WORKFLOWS = {  # members that only our own code has a use for
    *("as_searched", "beside", "curve_name", "falls", "is_customary", "is_fraction", "merit", "miniatures"),
    *("optimizer_spec", "pinned", "up_to", "with_curves", "with_evidence"),
}


def prose(thing: Any) -> str:
    """Its own docstring, with the entries under Args or Attributes as a list."""
    text = inspect.cleandoc(thing.__doc__ or "")
    if isinstance(thing, partial):
        return "One of [the paper's tables](paper.md)."
    text = re.sub(r"\n {8}", " ", re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE))
    return re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)


def call(name: str, function: Any) -> str:
    def plain(parameter: inspect.Parameter) -> inspect.Parameter:
        default = parameter.default
        shown = Shown(default.__name__) if inspect.isfunction(default) else default
        return parameter.replace(annotation=parameter.empty, default=shown)

    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception
        return name
    return f"{name}{inspect.Signature([plain(each) for each in parameters if each.name != 'self'])}"


class Shown(str):
    __repr__ = str.__str__


def members(kind: type) -> Iterator[str]:
    """Its own that have a docstring, but for those that only a framework or a workflow calls."""
    hidden = {*FOR_WORKFLOWS, *vars(Workload), *getattr(kind, "__dataclass_fields__", ()), *dir(kind.__base__)}
    for name, member in vars(kind).items():
        is_value = isinstance(member, property | cached_property)
        if name.startswith("_") or name in hidden or not (is_value or inspect.isfunction(member)):
            continue
        if member.__doc__:
            summary = " ".join(prose(member).partition("\n\n")[0].split())
            yield f"- `.{name if is_value else call(name, member)}`: {summary}"


def python_page() -> Iterator[str]:
    yield f"# Python reference\n\n{NOTICE} `lt` is `lrbench_tune`."
    yield "## Options\n\nWhat `**options` may hold. `resume` and `confirm` take all but `out`."
    yield "\n".join(prose(kind).partition("\n\n")[2] for kind in (Options, Placement))
    for prefix, module in (("lt", lt), ("search_spaces", search_spaces)):
        yield f"## `{module.__name__}`"
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            thing = inspect.unwrap(getattr(module, name))
            yield f"### `{prefix}.{name}`\n\n`{call(name, thing)}`"
            yield prose(thing)
            yield "\n".join(members(thing)) if inspect.isclass(thing) else ""


def commands(group: Any, path: str) -> Iterator[tuple[str, Any]]:
    for name, command in group.commands.items():
        yield from (
            commands(command, f"{path} {name}") if hasattr(command, "commands") else [(f"{path} {name}", command)]
        )


def rows(command: Any) -> Iterator[tuple[str, str]]:
    for option in command.params:
        if option.param_type_name == "option" and not option.hidden:
            words = " / ".join([*option.opts, *option.secondary_opts]) + (
                f" {option.metavar}" if option.metavar else ""
            )
            default = "" if option.default is None or option.is_flag else f" Default: {option.default}."
            yield words, f"{option.help or ''}{' Required.' if option.required else default}".strip()


def table(entries: list[tuple[str, str]]) -> str:
    lines = [f"| `{words}` | {meaning} |" for words, meaning in ((w.replace("|", "\\|"), m) for w, m in entries)]
    return "\n".join(["| Option | Meaning |", "|---|---|", *lines]) if entries else ""


def command_page() -> Iterator[str]:
    found = dict(commands(typer.main.get_command(app), "lrbench-tune"))
    counts = Counter(row for command in found.values() for row in rows(command))
    shared = [row for row, count in counts.items() if count >= SHARED_BY]
    yield f"# Command reference\n\n{NOTICE}"
    yield (
        "TASK is `file.py:name` or a ready-made task. For a script, leave it out and end with `-- COMMAND`. "
        "`compare` takes only a script, `recommend` none, and `train` also a prediction's folder."
    )
    for name, command in found.items():
        arguments = (each.metavar or each.name.upper() for each in command.params if each.param_type_name == "argument")
        yield f"## `{' '.join([name, *arguments])}`\n\n{inspect.cleandoc(command.help)}"
        yield table([row for row in rows(command) if row not in shared])
        if also := [f"`{words.split()[0]}`" for words, meaning in rows(command) if (words, meaning) in shared]:
            yield f"[Shared options](#shared-options): {', '.join(also)}"
    yield f"## Shared options\n\n{table(shared)}"


def pages() -> dict[str, str]:
    parts = {"reference.md": python_page(), "commands.md": command_page()}
    return {name: "\n\n".join(filter(None, paragraphs)) + "\n" for name, paragraphs in parts.items()}


if __name__ == "__main__":
    for name, text in pages().items():
        Path(__file__).with_name(name).write_text(text, encoding="utf-8")
