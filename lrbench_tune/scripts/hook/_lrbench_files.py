"""Gives copy on write to a trial's private folder, in which large files and folders are links to the user's own.

Run as a program, with the trial's root and a command such as `rm`, it makes the operands private and runs that.
"""

from __future__ import annotations

import fcntl
import functools
import os
import shutil
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Callable

# These write from native code, which raises no audit event. The second argument of each is the path.
NATIVE_WRITERS = {
    "torch": (
        "_C.PyTorchFileWriter.__init__",  # under torch.save, torch.export.save and torch.package
        "_C.ScriptModule.save",
        "_C.ScriptModule._save_for_mobile",
        "_C.ScriptFunction.save",
        "_C._save_jit_module",
    ),
    "safetensors": ("serialize_file",),
}
_WRITING = os.O_WRONLY | os.O_RDWR
# For each audit event: which argument is an entry that it adds or removes, and which its folder's descriptor.
_ENTRY_EVENTS = {
    "os.mkdir": ((0, 2),),
    "os.remove": ((0, 1),),
    "os.rmdir": ((0, 1),),
    "os.rename": ((0, 2), (1, 3)),
    "os.link": ((1, 3),),
    "os.symlink": ((1, 2),),
}
# For each of these: which argument is a file that it changes, or a folder that it enters or empties.
_CONTENT_EVENTS = {
    **dict.fromkeys(("open", "os.truncate", "os.chmod", "os.utime", "sqlite3.connect", "shutil.rmtree", "os.chdir"), 0),
    "subprocess.Popen": 2,
}
_EVENTS = frozenset(("os.scandir", *_ENTRY_EVENTS, *_CONTENT_EVENTS))
_MOST_NOTES = 20
_real_path = os.path.realpath


class CopyOnWrite:
    """Replaces a link under `root` by a copy before it is written to.

    `root` stands for the file system's root. Writes outside it are noted, unless under one of the `shared`.
    """

    def __init__(self, root: str, shared: list[str], note: Callable[..., None], home: str = "") -> None:
        self._root, self._shared, self._note, self._home = Path(root), tuple(shared), note, home
        self._busy = threading.local()
        self._noted: set[Path] = set()

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Start watching Python's file operations, and return the hooks for writers in native code."""

        def on_event(event: str, arguments: tuple[Any, ...]) -> None:
            if event in _EVENTS:
                self._on_event(event, arguments)

        @functools.wraps(_real_path)  # so that it can be pickled
        def real_path(path: Any, **options: Any) -> Any:
            """Resolve a path, but never out of the trial's folder, where it would no longer be protected."""
            resolved, own = _real_path(path, **options), self._inside(path)
            return str(own) if own and isinstance(resolved, str) and not self._inside(resolved) else resolved

        self._return_from_link()
        if sys.argv[0].endswith(".py"):  # Python is about to put its real folder on sys.path
            self._make_own(sys.argv[0], whole=True)
        sys.addaudithook(on_event)
        os.path.realpath = real_path  # type: ignore[assignment]
        self._import_from_copy()
        return dict.fromkeys(NATIVE_WRITERS, self._wrap_writers)

    def run(self, command: list[str]) -> None:
        """Make the operands of `rm` or `mv` private, and replace this process by that command."""
        self._return_from_link()
        for word in command[1:]:
            is_target = command[0] == "mv" and word == command[-1] and os.path.isdir(word)  # noqa: PTH112
            self._make_own(word, whole=is_target or word.endswith(("/", "/.")))
        os.execvp(command[0], command)

    def _wrap_writers(self, module: Any) -> None:
        for dotted in NATIVE_WRITERS[module.__name__]:
            *parents, name = dotted.split(".")
            with suppress(AttributeError):  # not in this version
                owner = functools.reduce(getattr, parents, module)
                setattr(owner, name, self._announcing(getattr(owner, name)))

    def _announcing(self, write: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(write)
        def announce_then_write(*args: Any, **kwargs: Any) -> Any:
            self._on_event(
                "open", (args[1] if len(args) > 1 else kwargs.get("filename"), "w", os.O_WRONLY | os.O_TRUNC)
            )
            return write(*args, **kwargs)

        return announce_then_write

    def _import_from_copy(self) -> None:
        """Point an editable install, or PYTHONPATH, at the trial's copy: the user may be editing their own."""

        def copied(entry: str) -> str:
            own = f"{self._root}{entry}"
            is_code = f"{entry}/".startswith(f"{self._home}/") and not entry.startswith((sys.prefix, sys.base_prefix))
            return own if is_code and (_exists(own) or _exists(f"{own}.py")) else entry

        hook = Path(__file__).parent  # it may lie in their folder, and a copy of it would be installed a second time
        sys.path[:] = [entry if Path(entry) == hook else copied(entry) for entry in sys.path]
        for name, finder in list(sys.modules.items()):
            if name.startswith("__editable__") and hasattr(finder, "MAPPING"):  # setuptools'
                finder.MAPPING.update({package: copied(path) for package, path in finder.MAPPING.items()})

    def _return_from_link(self) -> None:
        """Leave the user's own folder, if a shell's `cd` followed a link there. Only the next program can tell."""
        named = self._inside(os.environ.get("PWD"))
        with suppress(OSError):
            here = Path.cwd().stat()
            way_back = self._root.parent / f"entered-{here.st_dev}-{here.st_ino}"
            if named and not self._inside(Path.cwd()) and named.samefile("."):
                with suppress(FileExistsError):
                    way_back.symlink_to(named)
            os.chdir(self._make_own(os.readlink(way_back), whole=True) or ".")

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        is_read = event == "open" and not arguments[2] & _WRITING
        if (is_read and "/../" not in str(arguments[0])) or getattr(self._busy, "now", False):
            return
        self._busy.now = True
        try:
            if is_read:  # or it would find the user's file, and not the one that the trial wrote
                self._make_own(os.fsdecode(arguments[0]).rpartition("/../")[0], whole=True)
            elif event in _ENTRY_EVENTS:
                for path, folder in _ENTRY_EVENTS[event]:
                    if arguments[folder] in (None, -1) and not (event == "os.mkdir" and _exists(arguments[path])):
                        self._make_own(arguments[path], whole=event == "os.rmdir")
            elif event == "os.scandir":
                self._open_subfolders(arguments[0] or ".")
            else:
                truncated = event == "open" and bool(arguments[2] & os.O_TRUNC)
                reached = self._make_own(arguments[_CONTENT_EVENTS[event]], whole=True, truncated=truncated)
                if event == "open":
                    self._note_if_outside(reached)
        finally:
            self._busy.now = False

    def _make_own(self, written: Any, whole: bool, truncated: bool = False) -> Path | None:
        """Replace the links on the way to that path, and if `whole` the one at its end. Return where it leads."""
        path = _absolute(written)
        if path is None or "site-packages" in path.parts:  # an environment's bytecode is best kept
            return None
        own = Path(path.anchor)
        for part in path.parts[1 : None if whole else -1]:  # as the system goes: `..` follows a link's target
            own = own.parent if part == ".." else own / part
            if self._root in own.parents:
                self._replace_link(own, truncated)
            if os.path.islink(own) and own.parts[1] not in ("dev", "proc"):  # noqa: PTH114
                own = Path(_real_path(own))
        return own

    def _open_subfolders(self, written: Any) -> None:
        """Replace links to folders by folders, since os.walk and rglob pass over links, and would miss data."""
        path = self._inside(written)
        if path and path.is_dir() and self._inside(_real_path(path)):
            for entry in list(os.scandir(path)):
                if entry.is_symlink() and entry.is_dir():
                    self._replace_link(Path(entry.path))

    def _replace_link(self, link: Path, truncated: bool = False) -> None:
        if not os.path.islink(link):  # noqa: PTH114  (it never raises)
            return
        with (self._root.parent / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # several ranks may write at once
            if not link.is_symlink() or self._inside(_real_path(link)):
                return
            original, own = Path(_real_path(link)), self._root.parent / "replacement"
            if original.is_dir():
                own.mkdir()
                for entry in original.iterdir():
                    (own / entry.name).symlink_to(entry)
                link.unlink()
            elif not original.is_file():
                return
            elif truncated:
                own.touch()
            else:
                shutil.copy2(original, own)
            own.rename(link)

    def _note_if_outside(self, path: Path | None) -> None:
        if path is None or self._inside(path) or str(path).startswith(self._shared) or "__pycache__" in path.parts:
            return
        if path not in self._noted and len(self._noted) < _MOST_NOTES:
            self._noted.add(path)
            self._note(wrote_outside=str(path))

    def _inside(self, written: Any) -> Path | None:
        path = _absolute(written)
        path = path and Path(os.path.normpath(path))
        return path if path and self._root in path.parents else None


def _absolute(written: Any) -> Path | None:
    if not isinstance(written, (str, bytes, os.PathLike)):
        return None
    return Path(os.fsdecode(written)).absolute()


def _exists(written: Any) -> bool:
    path = _absolute(written)
    return bool(path and path.exists())


if __name__ == "__main__":
    CopyOnWrite(sys.argv[1], [], print).run(sys.argv[2:])
