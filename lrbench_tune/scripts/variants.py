"""Makes the variants of one script that `compare --set` and `--scale` ask for."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from lrbench_tune.errors import InputError
from lrbench_tune.scripts.launch.command import mentions
from lrbench_tune.scripts.script import Script

_MOST_SETTINGS = 200
_NAME = r"[\w.-]+"
_OF_A_TRIAL = ("steps", "epochs", "seed")


def scripts_for(script: Script, sets: Sequence[str]) -> tuple[dict[str, Script], dict[str, dict[str, str]]]:
    """Return a script for each combination of the `sets`, and its values, both by the setting's name.

    Each of `sets` is NAME=A,B,…, whose values fill {NAME} in the command.
    """
    choices: dict[str, list[str]] = {}
    for text in sets:
        name, _, listed = text.partition("=")
        values = list(dict.fromkeys(each.strip() for each in listed.split(",")))
        if not re.fullmatch(_NAME, name) or not all(values) or name in choices or mentions(values, *_OF_A_TRIAL):
            raise InputError(f"Give a name, once, and its values, as in batch=32,128; got {text!r:.80}.")
        _check_placeholder(name, script.command)
        choices[name] = values
    count = math.prod(map(len, choices.values()))
    if count > _MOST_SETTINGS:
        raise InputError(
            f"These are {count:,} settings, and at most {_MOST_SETTINGS} can be compared. Give fewer values."
        )
    settings = [dict(zip(choices, chosen, strict=True)) for chosen in itertools.product(*choices.values())]
    named = {" ".join(f"{name}={value}" for name, value in each.items()): each for each in settings}
    return {name: _filled(script, name, chosen) for name, chosen in named.items()}, named


def scripts_by_width(script: Script, text: str) -> dict[int, Script]:
    """Return a script for each width. `text` is NAME=A,B,…, whose numbers fill {NAME} in the command."""
    scripts, values = scripts_for(script, [text])
    widths = [value for each in values.values() for value in each.values()]
    if not all(map(str.isdecimal, widths)):
        raise InputError(f"--scale takes a name and whole numbers, as in width=64,128,512; got {text!r:.80}.")
    return dict(zip(map(int, widths), scripts.values(), strict=True))


def _check_placeholder(name: str, command: Sequence[str]) -> None:
    if name in _OF_A_TRIAL:
        raise InputError(
            f"{{{name}}} is filled for each trial. To compare that, give it another name, such as {{my_{name}}}."
        )
    if not any(f"{{{name}}}" in word for word in command):
        raise InputError(
            f"The command has no {{{name}}}. Put it where the script takes that setting, as in --{name} {{{name}}}."
        )


def _filled(script: Script, name: str, values: Mapping[str, str]) -> Script:
    command = [
        re.sub(rf"\{{({_NAME})\}}", lambda found: values.get(found[1], found[0]), word) for word in script.command
    ]
    return replace(script, command=command, name=f"{script.name} {name}")
