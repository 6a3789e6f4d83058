"""The run folder, on a local disk or at any URI that Tune accepts. docs/formats.md describes its files."""

import atexit
import json
import shlex
import shutil
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

import filelock
import pyarrow.fs

from lrbench_tune.errors import InputError, StorageError
from lrbench_tune.results.record import Record

T = TypeVar("T")
RUN_FORMAT = 4
REQUEST, RESULT, REPORT, TASK, BEST_WEIGHTS = "run.json", "result.json", "report.html", "task.pkl", "best.pt"
TRIALS, CHECKPOINTS, SNAPSHOTS, WEIGHTS = "trials", "checkpoints", "snapshots", "weights"
_OBJECT_STORES = ("s3", "gcs", "abfs")
_CHUNK, _PATIENCE = 1 << 22, 15  # bytes, seconds
_LARGEST_MIRRORED = 1 << 20
BEST_FILES, LOGS, FINAL_RUNS = "files", "logs", "trained"


def checkpoint_file(key: str) -> str:
    return f"{CHECKPOINTS}/{key}.pt"


def snapshot_file(key: str) -> str:
    return f"{SNAPSHOTS}/{key}.pt"


def weights_file(key: str) -> str:
    return f"{WEIGHTS}/{key}.pt"


def files_folder(key: str) -> str:
    return f"{WEIGHTS}/{key}"


def log_file(key: str) -> str:
    return f"{LOGS}/{key}.log"


def products(key: str) -> dict[str, str]:
    """Map the weights and files that a full run may leave to where they go if it wins."""
    return {weights_file(key): BEST_WEIGHTS, files_folder(key): BEST_FILES}


class RunFolder:
    """Reads and writes a run's files. Each appears whole or not at all, so a run can be killed at any moment."""

    def __init__(self, location: str | Path) -> None:
        self.is_uri = "://" in str(location)
        if self.is_uri:
            path, mark, query = str(location).partition("?")
            self.location = path.rstrip("/") + mark + query
            try:
                self.filesystem, self.root = _with_timeout(
                    self.location, lambda: pyarrow.fs.FileSystem.from_uri(self.location)
                )
            except (ValueError, OSError) as error:
                raise InputError(f"Cannot open the run folder: {error}. Use a path, or a URI such as s3://.") from None
        else:
            self.location = self.root = Path(location).expanduser().absolute().as_posix()
            self.filesystem = pyarrow.fs.LocalFileSystem()

    def locate(self, name: str) -> str:
        """Return the file's path or URI. A URI's options stay at its end."""
        path, mark, query = self.location.partition("?") if self.is_uri else (self.location, "", "")
        return f"{path}/{name}{mark}{query}"

    def local_copy(self, name: str) -> str:
        """Return a local path: the file's own, or that of a download that lasts as long as this process."""
        if isinstance(self.filesystem, pyarrow.fs.LocalFileSystem):
            return self._path(name)
        folder = tempfile.mkdtemp(prefix="lrbench-tune-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        with self.reading(name) as content, Path(folder, name).open("wb") as file:
            shutil.copyfileobj(content, file, _CHUNK)
        return file.name

    def check_unused(self) -> None:
        """Raise InputError unless the folder is new or empty."""
        if _with_timeout(self.location, lambda: self._type("")) == pyarrow.fs.FileType.File or self.names(""):
            resume = (
                f", or finish that run with `lrbench-tune resume {shlex.quote(self.location)}`"
                if self.exists(TASK) and not self.exists(RESULT)
                else ""
            )
            raise InputError(f"{self.location} already exists and is never overwritten. Choose another{resume}.")

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """Lock the folder against other drivers. The lock ends with its process; a URI has none."""
        if self.is_uri:
            yield
            return
        lock = filelock.FileLock(self._path(".lock"))
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"Another process is still running in {self.location}. Wait for it, or stop it.") from None
        try:
            yield
        finally:
            lock.release()

    def exists(self, name: str) -> bool:
        return bool(self._type(name) != pyarrow.fs.FileType.NotFound)

    def names(self, folder: str) -> list[str]:
        """List a subfolder's entries, sorted. A missing one has none."""
        selector = pyarrow.fs.FileSelector(self._path(folder), allow_not_found=True)
        with self._explained("read", folder):
            return sorted(info.base_name for info in self.filesystem.get_file_info(selector))

    @contextmanager
    def reading(self, name: str) -> Iterator[IO[bytes]]:
        with self._explained("read", name), self.filesystem.open_input_file(self._path(name)) as file:
            yield file

    def write(self, name: str, content: bytes | memoryview) -> None:
        with self._writing(name) as file:
            file.write(content)

    def put(self, source: Path, name: str) -> None:
        """Copy a local file of any size."""
        with self._writing(name) as file, source.open("rb") as content:
            shutil.copyfileobj(content, file, _CHUNK)

    def mirror(self, source: Path, name: str) -> None:
        """Bring the copy of a growing file up to date: in place on a disk, and in a store while it is small."""
        if self.is_uri:
            if source.stat().st_size <= _LARGEST_MIRRORED:
                self.put(source, name)
            return
        path = Path(self._path(name))
        with self._explained("write", name):
            path.parent.mkdir(parents=True, exist_ok=True)
            with source.open("rb") as content, path.open("ab") as copy:
                if copy.tell() > source.stat().st_size:  # from an earlier attempt
                    copy.truncate(0)
                content.seek(copy.seek(0, 2))
                shutil.copyfileobj(content, copy, _CHUNK)

    @contextmanager
    def _writing(self, name: str) -> Iterator[IO[bytes]]:
        path = self._path(name)
        # An object appears whole by itself, and S3 cannot move one of over 5 GB.
        partial = path if self._is_object_store else f"{path}.{uuid.uuid4().hex[:8]}.partial"
        with self._explained("write", name):
            try:
                self.filesystem.create_dir(path.rpartition("/")[0])
                with self.filesystem.open_output_stream(partial, compression=None) as file:
                    yield file
                if partial != path:
                    self.filesystem.move(partial, path)
            except BaseException:
                with suppress(OSError):
                    self.filesystem.delete_file(partial)
                raise

    def move(self, name: str, new_name: str) -> None:
        if not self._is_object_store:
            with self._explained("write", new_name):
                self.filesystem.create_dir(self._path(new_name).rpartition("/")[0])
                self.filesystem.move(self._path(name), self._path(new_name))
            return
        if self._type(name) == pyarrow.fs.FileType.Directory:
            for entry in self.names(name):
                self.move(f"{name}/{entry}", f"{new_name}/{entry}")
        else:
            with self.reading(name) as content, self._writing(new_name) as file:
                shutil.copyfileobj(content, file, _CHUNK)
        self.remove(name)

    def remove(self, name: str) -> None:
        with self._explained("remove", name), suppress(FileNotFoundError):
            if (kind := self._type(name)) == pyarrow.fs.FileType.Directory:
                self.filesystem.delete_dir(self._path(name))
            elif kind == pyarrow.fs.FileType.File:
                self.filesystem.delete_file(self._path(name))

    def write_json(self, name: str, data: dict[str, Any]) -> None:
        self.write(name, json.dumps({"format": RUN_FORMAT} | data, indent=1, allow_nan=False).encode())

    def read_json(self, name: str) -> dict[str, Any]:
        """Read a JSON file. Raise InputError if it is missing, damaged, or of a newer format."""
        if not self.exists(name):
            raise InputError(f"{self.location} is not a run folder: it has no {name}. Check the path.")
        with self.reading(name) as file:
            content = file.read()
        try:
            data = dict(json.loads(content))
            newer = data.pop("format") > RUN_FORMAT
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{self.locate(name)} is damaged. Restore it, or delete it and resume.") from None
        if newer:
            raise InputError(f"{self.location} was written by a newer lrbench-tune. Upgrade to open it.")
        return data

    def add_record(self, record: Record) -> None:
        self.write_json(f"{TRIALS}/{record.key}.json", record.to_dict())

    def records(self) -> dict[str, Record]:
        """Return the stored trials' records, by key."""
        names = (name for name in self.names(TRIALS) if name.endswith(".json") and not name.startswith("."))
        records = (Record.from_dict(self.read_json(f"{TRIALS}/{name}")) for name in names)
        return {record.key: record for record in records}

    @property
    def _is_object_store(self) -> bool:
        return self.filesystem.type_name in _OBJECT_STORES

    def _path(self, name: str) -> str:
        return f"{self.root}/{name}".rstrip("/")

    def _type(self, name: str) -> Any:
        with self._explained("read", name):
            return self.filesystem.get_file_info(self._path(name)).type

    @contextmanager
    def _explained(self, verb: str, name: str) -> Iterator[None]:
        try:
            yield
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(
                f"Cannot {verb} {self.locate(name)}: {error}. Check its place and your permissions."
            ) from error


def _with_timeout(location: str, call: Callable[[], T]) -> T:
    """Make the first call to a store under a timeout, since its client would retry a silent one for minutes."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    if not wait([outcome], _PATIENCE).done:
        raise StorageError(f"{location} does not answer. Check its address, its region and your credentials.")
    return outcome.result()
