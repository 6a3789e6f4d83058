"""Builds a trial's private working folder, in which the user's relative paths read as they do at home.

The snapshot of the user's folder, and the folders above it, are rebuilt under `root`. The hook replaces a link by a
copy when Python is about to write through it.
"""

import os
from collections.abc import Iterator
from pathlib import Path

from lrbench_tune.scripts.launch.snapshot import Snapshot, entries, is_tool_folder, size_and_mtime

_MOST_WATCHED, _ALL_WATCHED = 2000, 10_000  # entries of one linked folder, and of all together
ABOVE = "_parent"  # stands for .. among the kept files


class Workspace:
    """Rebuilds a snapshot under `root`. The script runs in `directory`, which stands for the user's `home`."""

    def __init__(self, snapshot: Snapshot, root: Path) -> None:
        self.home, self.root, self._snapshot = snapshot.home, root, snapshot
        self.directory = self._private(self.home)
        self._copies: dict[Path, tuple[int, int] | None] = {}
        self._linked: dict[Path, tuple[int, int] | None] = {}
        for folder in (self.home, *snapshot.folders):
            self._private(folder).mkdir(parents=True, exist_ok=True)
        for original, copy in snapshot.copies.items():
            own = self._private(original)
            own.write_bytes(copy.content)
            own.chmod(copy.mode)
            os.utime(own, ns=(copy.modified, copy.modified))
            self._copies[own] = size_and_mtime(own)
        for original in snapshot.links:
            self._private(original).symlink_to(original)
            self._watch(original)
        for folder in self.home.parents:
            for entry in entries(folder):
                if not os.path.lexists(self._private(entry)):
                    self._private(entry).symlink_to(entry)

    def with_own_paths(self, word: str) -> str:
        """Return the argument, pointed at the trial's copy if it names a copied file by its absolute path."""
        option, mark, path = word.rpartition("=")
        return f"{option}{mark}{self._private(Path(path))}" if Path(path) in self._snapshot.copies else word

    def users_own(self, file: Path) -> Path | None:
        """Return the user's file that a trial's path stands for, if there is one."""
        original = Path(os.path.normpath("/" / file.relative_to(self.root) if file.is_relative_to(self.root) else file))
        if not (original in self._snapshot.copies or original.exists()):
            return None
        return original.relative_to(self.home) if original.is_relative_to(self.home) else original

    def written(self) -> Iterator[tuple[str, Path]]:
        """Yield the files that the script made or changed, each after its path from the working folder."""
        for folder, _, names in os.walk(self.root):
            for file in (Path(folder, name) for name in names if Path(folder).name != "__pycache__"):
                # A copy is ours, or was made by the hook from the original.
                as_copied = self._copies.get(file) or size_and_mtime("/" / file.relative_to(self.root))
                if not file.is_symlink() and file.is_file() and as_copied != size_and_mtime(file):
                    parts = Path(os.path.relpath(file, self.directory)).parts
                    yield "/".join(ABOVE if part == ".." else part for part in parts), file

    def changed_originals(self) -> list[Path]:
        """Return the user's files that have changed, as through a link, and folders that gained or lost entries."""
        return [file for file, before in self._linked.items() if size_and_mtime(file) != before]

    def _watch(self, top: Path) -> None:
        """Note the size and time of what lies behind a link, from the top down, as far as is cheap."""
        watched, most = [top], min(_MOST_WATCHED, _ALL_WATCHED - len(self._linked))
        for entry in watched:
            if not is_tool_folder(entry):
                self._linked[entry] = size_and_mtime(entry)
                watched += entries(entry, max(0, most - len(watched)))

    def _private(self, original: Path) -> Path:
        return self.root / original.relative_to(original.anchor)
