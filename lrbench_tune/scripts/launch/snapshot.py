"""Keeps the user's folder as it was when the search began, so that editing it in mid-search changes no trial.

Small files are held with their content. Of large files and folders only the names are held, but for the code in them.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

_LARGEST_COPY, _ALL_COPIES = 1 << 20, 32 << 20  # bytes
_MOST_ENTRIES, _ALL_ENTRIES = 1000, 5000  # of one folder with all beneath it, and of all together
_MOST_SEARCHED = 20_000  # entries of large folders, for code
_CODE = (".py", ".sh", ".yaml", ".yml", ".toml", ".cfg", ".gin")
_SECRET = re.compile(r"\.env(\..*)?|\.?netrc|id_\w+|.*\.(pem|key|p12)|.*(credential|secret).*|\.?token(\.txt)?")
_UPWARD_PATH = re.compile(r"(?<![\w./])((?:\.\./)+[\w.-]+)")


class Copy(NamedTuple):
    """Holds a small file's content, permissions and time of modification."""

    content: bytes
    mode: int
    modified: int  # in nanoseconds


class Snapshot:
    """Lists the folders, copies and links of a trial's folder. It is stored with a run, so secrets stay links."""

    def __init__(self, home: Path, command: Sequence[str]) -> None:
        self.home = home
        self.folders: list[Path] = []  # parents first
        self.copies: dict[Path, Copy] = {}
        self.links: list[Path] = []
        self._bytes_left, self._entries_left, self._search_left = _ALL_COPIES, _ALL_ENTRIES, _MOST_SEARCHED
        for entry in dict.fromkeys((*sorted(entries(home), key=_small_first), *self._mentioned(command))):
            self._add(entry)

    def _mentioned(self, command: Sequence[str]) -> Iterator[Path]:
        """Yield the paths above the folder that the command names, or that a small file in the command does."""
        texts = list(command)
        for word in command:
            with suppress(OSError, ValueError):
                file = self.home / word
                if file.is_file() and file.stat().st_size <= _LARGEST_COPY:
                    texts.append(file.read_text())
        for relative in _UPWARD_PATH.findall("\n".join(texts)):
            path = Path(os.path.normpath(self.home / relative))
            if path.exists() and not self.home.is_relative_to(path):
                yield path

    def _add(self, entry: Path) -> None:
        """Add a file or a folder: rebuilt whole or linked whole if it can be, since a walk may not follow a link."""
        most = min(_MOST_ENTRIES, self._entries_left)
        tree = list(islice(_tree(entry), most + 2))
        if len(tree) > most + 1 or any(map(is_tool_folder, tree)):
            self._add_code_only(entry)
            return
        self._entries_left -= len(tree) - 1
        for original in tree:
            if original.is_dir():
                self.folders.append(original)
            elif not self._copy(original):
                self.links.append(original)

    def _add_code_only(self, top: Path) -> None:
        tree = list(islice(_tree(top), min(self._search_left, _MOST_SEARCHED // 4)))
        self._search_left -= len(tree)
        code = [file for file in tree if file.suffix in _CODE and self._copy(file)]
        opened = {folder for file in code for folder in file.parents if folder.is_relative_to(top)}
        self.folders += sorted(opened)
        beneath = (entry for folder in opened for entry in entries(folder)) if opened else [top]
        self.links += [entry for entry in beneath if entry not in opened and entry not in self.copies]

    def _copy(self, file: Path) -> bool:
        room = _LARGEST_COPY if file.suffix in _CODE else min(_LARGEST_COPY, self._bytes_left)
        with suppress(OSError):
            status = file.stat()
            is_secret = file.suffix != ".py" and _SECRET.fullmatch(file.name.lower())
            if status.st_size <= room and file.is_file() and not is_secret:
                self.copies[file] = Copy(file.read_bytes(), status.st_mode, status.st_mtime_ns)
                self._bytes_left -= status.st_size
        return file in self.copies


def is_tool_folder(folder: Path) -> bool:
    """Return whether this is a repository's history, an environment or a run of ours, which no script writes to."""
    marks = ("pyvenv.cfg", "conda-meta", "task.pkl")
    return folder.name in (".git", "node_modules") or any(os.path.lexists(folder / name) for name in marks)


def entries(folder: Path, most: int | None = None) -> list[Path]:
    """Return up to `most` of a folder's entries, sorted, or none if it cannot be read."""
    with suppress(OSError), os.scandir(folder) as found:
        return sorted(map(Path, islice(found, most)))
    return []


def size_and_mtime(file: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = file.stat()
        return status.st_size, status.st_mtime_ns
    return None


def _tree(top: Path) -> Iterator[Path]:
    """Yield that entry and all beneath it, from the top down."""
    waiting = [top]
    for entry in waiting:
        yield entry
        if entry.is_dir() and not is_tool_folder(entry):
            waiting += entries(entry, _MOST_SEARCHED)


def _small_first(entry: Path) -> tuple[bool, bool, tuple[int, int]]:
    """Give a sort key that puts the script and its settings before data, and earlier runs last."""
    return entry.is_dir(), entry.name == "runs", size_and_mtime(entry) or (0, 0)
