"""Commands whose line may end in `-- COMMAND`, the user's own."""

import shutil
from typing import Any

from typer.core import TyperCommand

from lrbench_tune.errors import InputError
from lrbench_tune.workflows.catalog import TASKS, installed, is_file_reference

WORD = "--command-word"  # a hidden option, repeated, carries the command through the parser


class EndsInCommand(TyperCommand):
    """A command that takes everything after `--` as the user's own command line."""

    def parse_args(self, ctx: Any, args: list[str]) -> Any:
        words = args[args.index("--") + 1 :] if "--" in args else None
        if words is not None and self._is_command(words):
            if not words:
                raise InputError("Nothing follows --. Put the command there, as in: -- python train.py")
            args = [*self._implied(), *args[: args.index("--")], *(f"{WORD}={word}" for word in words)]
        return super().parse_args(ctx, args)

    def _is_command(self, words: list[str]) -> bool:
        return True

    def _implied(self) -> list[str]:
        return []


class TaskOrCommand(EndsInCommand):
    """A command that takes either a TASK argument or the user's command line after `--`."""

    def _is_command(self, words: list[str]) -> bool:
        """Tell a program from a task or a policy, which may also follow `--`, as any argument may."""
        if not words or shutil.which(words[0]):
            return True
        is_task = words[0] in installed(TASKS) or (is_file_reference(words[0]) and " " not in words[0])
        return not (is_task or ("(" in words[0] and words[0].endswith(")")))

    def _implied(self) -> list[str]:
        return ["COMMAND"]
