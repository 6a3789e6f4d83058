"""The `export` command, which writes a run's winner to a Python file."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lrbench_tune.display.terminal import Terminal
from lrbench_tune.errors import InputError, StorageError

_OPENING = '"""The learning-rate recipe '


def export(
    out: Annotated[str, Argument(metavar="DIR", help="A finished run's folder.")],
    to: Annotated[Path | None, Option(metavar="FILE.py", help="Default: standard output.")] = None,
) -> None:
    """Write a run's winner as one Python file that needs only torch."""
    from lrbench_tune.workflows.export import exported

    if to and (to.suffix != ".py" or not to.stem.isidentifier()):
        raise InputError(f"{to} could not be imported. Give a name such as lr_recipe.py.")
    text, advice = exported(out)
    if to is None:
        print(text, end="")
        return
    try:
        if to.exists() and not to.read_text(encoding="utf-8", errors="replace").startswith(_OPENING):
            raise InputError(f"{to} exists, and is no exported recipe. Choose another name.")
        to.write_text(text.replace("from lr_recipe import", f"from {to.stem} import", 1), encoding="utf-8")
    except OSError as error:
        raise StorageError(f"Cannot write {to}: {error.strerror}. Choose another place.") from None
    use = f"    from {to.stem} import apply\n    optimizer, scheduler = apply(model, optimizer)"
    message = f"Wrote {to}. Its docstring has the evidence, and how to use it:\n{use}\n\n{advice}"
    for line in message.rstrip().split("\n"):
        Terminal().say(line)
