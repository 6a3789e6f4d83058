"""Checks a command and fills its placeholders: {steps}, {epochs} and {seed}. Any other braces are the user's own."""

import os
import re
from collections.abc import Sequence

from lrbench_tune.errors import InputError

_PLACEHOLDER = re.compile(r"(?<!\$)\{(steps|epochs|seed)\}")
_MISSPELT = re.compile(r"(?<!\$)\{(step|epoch|seeds|iters|STEPS|EPOCHS|SEED)\}")


def checked_command(command: object) -> tuple[str, ...]:
    """Return the command as a tuple of strings. Raises InputError for shell text or a misspelt placeholder."""
    if isinstance(command, str | bytes) or not isinstance(command, Sequence) or not command:
        raise InputError('A command is a list of arguments, such as ["python", "train.py"], and never shell text.')
    words = tuple(os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command)
    for word in words:
        if misspelt := _MISSPELT.fullmatch(word.rpartition("=")[2]):
            raise InputError(f"The command has {misspelt[0]}. The placeholders are {{steps}}, {{epochs}} and {{seed}}.")
        if "\0" in word:
            raise InputError(f"The command's argument {word!r:.60} has a null character. Remove it.")
    return words


def mentions(command: Sequence[str], *names: str) -> bool:
    """Return whether the command has a placeholder for any of the names."""
    return any(name in names for word in command for name in _PLACEHOLDER.findall(word))


def check_lengths(command: Sequence[str], steps: int | None, epochs: int | None) -> None:
    """Raise InputError if the command has {steps} or {epochs}, and no value for it is given."""
    missing = [name for name, value in (("steps", steps), ("epochs", epochs)) if mentions(command, name) and not value]
    if missing:
        has, give = (" and ".join(form.format(name) for name in missing) for form in ("{{{}}}", "--{} N"))
        raise InputError(f"The command has {has}, so give the {' and '.join(missing)} of a full run with {give}.")


def filled(command: Sequence[str], **values: int | None) -> list[str]:
    """Return the command with the values in the place of its placeholders."""
    return [_PLACEHOLDER.sub(lambda found: str(values[found[1]]), word) for word in command]
