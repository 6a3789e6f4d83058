"""Reads the numbers in the files that a trial writes: CSV, JSON lines, logs, JSON documents and notebooks.

The hook passes on what is written as it is written, so that an old log's lines are never among them.
"""

import csv
import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from lrbench_tune.metrics import Metric
from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.scores.lines import Lines
from lrbench_tune.scripts.scores.numerals import value_of, with_decimal_points
from lrbench_tune.scripts.scores.series import Sighting, Trust, key_of
from lrbench_tune.scripts.trace import Event

Words = frozenset[str]

REDIRECTED = "its redirected output"
_LARGEST_DOCUMENT = 16 << 20
_DATA_FIELDS = ("split", "phase", "mode", "stage", "set", "subset", "dataset", "type", "prefix")
_NAME_FIELDS = ("metric", "name", "tag", "key")


class Files:
    """Finds scores in written files, which it names relative to the trial's working `directory`."""

    def __init__(self, metric: Metric | None, directory: Path) -> None:
        self._metric, self._directory = metric, directory
        self._logs: dict[str | None, _Log] = {None: _Log(metric, "")}
        self._documents: dict[str, Event] = {}
        self.cuts: dict[str, set[int]] = defaultdict(set)  # by source, the rounds after which not all was passed on

    def origin(self, source: str) -> str:
        """Return the name of the file behind a source, or the source itself if it is no file."""
        paths = (*filter(None, self._logs), *self._documents)
        return next((self._name(path) for path in paths if _source_of(path) == source), source)

    @property
    def texts(self) -> list[Lines]:
        """The reader of plain lines for each file."""
        return [log.lines for log in self._logs.values()]

    def read(self, event: Event) -> Iterator[Sighting]:
        """Yield the numbers in an event that holds written text, and keep track of the files that are opened."""
        if "opened" in event:
            path = event["opened"]
            if path not in self._logs:
                self._logs[path] = _Log(self._metric, self._name(path))
            self._logs[path].open(event["old"], event["appends"])
        elif "text" in event and event["file"] in self._logs:
            for line in event["text"].splitlines():
                yield from self._logs[event["file"]].read(line, event["after"])
        elif "too_long" in event and event["too_long"] in self._logs:
            self.cuts[self._logs[event["too_long"]].source].add(event["after"])
        elif "wrote" in event:
            self._documents[event["wrote"]] = event | {"old": self._documents.get(event["wrote"], event)["old"]}

    def read_documents(self) -> Iterator[Sighting]:
        """Yield the numbers in whole documents, once the script has ended, but for those that they held before."""
        for path, event in self._documents.items():
            with suppress(OSError):
                if Path(path).stat().st_size <= _LARGEST_DOCUMENT:
                    name, new = self._name(path), Path(path).read_text(errors="replace")
                    old = Counter((each.key, each.value) for each in self._document(name, event["old"], 0))
                    for each in self._document(name, new, event["after"]):
                        old[each.key, each.value] -= 1
                        if old[each.key, each.value] < 0:
                            yield each._replace(is_row=True)

    def _document(self, name: str, text: str, after: int) -> Iterator[Sighting]:
        log = _Log(self._metric, name)
        try:
            content = json.loads(text)
        except ValueError:
            lines = text.splitlines()
        else:
            if not name.endswith(".ipynb"):
                yield from log.fields(content, after)
                return
            lines = list(_printed_in(content))
        for line in lines:
            yield from log.read(line, after)

    def _name(self, path: str) -> str:
        return os.path.relpath(path, self._directory) if Path(path).is_relative_to(self._directory.parent) else path


class _Log:
    """Reads one file, a line at a time. Its name may hold a date, so its series are keyed by that without digits."""

    def __init__(self, metric: Metric | None, name: str) -> None:
        path = Path(name)
        self._name, self.source = name, _source_of(name)
        self._data = labels.data_set(path.stem) if path.suffix in (".csv", ".tsv", ".json", ".jsonl") else ""
        self._is_table = path.suffix in (".csv", ".tsv")
        self.lines = Lines(metric, self.source, name)
        self._heading: list[str] = []
        self._delimiter = ","
        self._written: Counter[str] = Counter()
        self._repeats: Counter[str] = Counter()  # lines that it held before it was written anew

    def open(self, old: str, appends: bool) -> None:
        if appends:
            if old and not self._heading:
                self._heading, self._delimiter = self._cells(old.splitlines()[0])
        else:
            self._repeats, self._written = self._written | Counter(old.splitlines()), Counter()

    def read(self, line: str, after: int) -> Iterator[Sighting]:
        self._written[line] += 1
        cells, delimiter = self._cells(line) if self._is_table else ([], "")
        if cells and all(value_of(cell) is None for cell in cells) and len(cells) >= len(self._heading):
            self._heading, self._delimiter = cells, delimiter
        elif self._written[line] <= self._repeats[line]:
            return
        elif cells and len(cells) == len(self._heading):
            yield from self.fields(dict(zip(self._heading, cells, strict=True)), after)
        elif (content := _json_object(line)) is not None and self._name:
            yield from self.fields(content, after)
        else:
            yield from self.lines.read(line, after)

    def fields(self, content: Any, after: int) -> Iterator[Sighting]:
        for label, value, data, words in _numbers(content, "", self._data, frozenset()):
            evidence = f"{label} = {value!r}, in {self._name}"
            yield Sighting(key_of(self.source, label, data), value, after, evidence, Trust.FIELD, True, context=words)

    def _cells(self, line: str) -> tuple[list[str], str]:
        """Return a line's cells and their delimiter. A row has its heading's, however many commas its numbers hold."""
        ways = {delimiter: _split(line, delimiter) for delimiter in (self._delimiter, "\t", ";", ",")}
        fitting = (each for each, cells in ways.items() if len(cells) == len(self._heading) > 1)
        delimiter = next(fitting, None) or next((each for each in "\t;" if len(ways[each]) > 1), ",")
        return with_decimal_points(ways[delimiter]), delimiter


def _source_of(path: str) -> str:
    return re.sub(r"\d+", "#", Path(path).name) or REDIRECTED


def _split(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return [cell.strip() for cell in next(csv.reader([line.lstrip("\ufeff")], delimiter=delimiter), [])]
    return []


def _json_object(line: str) -> Any:
    with suppress(ValueError):
        return json.loads(line) if line.lstrip().startswith("{") else None
    return None


def _numbers(content: Any, label: str, data: str, words: Words) -> Iterator[tuple[str, float, str, Words]]:
    """Yield the label, value, data set and context words of each number in parsed JSON or in a row.

    Nested keys are joined by slashes. A row may name its data set, its quantity or more in its fields of text.
    """
    if isinstance(content, dict):
        said = defaultdict(str, {str(key).lower(): value for key, value in content.items() if isinstance(value, str)})
        data = next(filter(None, (labels.data_set(said[field]) for field in _DATA_FIELDS)), data)
        named = next(filter(None, (said[field] for field in _NAME_FIELDS)), None)
        words = labels.informative_words(" ".join(text for text in said.values() if value_of(text) is None))
        for key, value in content.items():
            name = named if named and str(key).lower() == "value" else key
            yield from _numbers(value, f"{label}/{name}" if label else str(name), data, words)
    elif isinstance(content, list):
        for each in content:
            yield from _numbers(each, "" if isinstance(each, dict) else label, labels.data_set(label) or data, words)
    elif isinstance(content, str):
        value = value_of(re.sub(r"^tensor\((.*?)[,)].*", r"\1", content))
        if value is not None and label:
            yield label, value, data, words
    elif isinstance(content, int | float) and not isinstance(content, bool) and label:
        yield label, float(content), data, words


def _printed_in(notebook: Any) -> Iterator[str]:
    for cell in notebook.get("cells", ()) if isinstance(notebook, dict) else ():
        for output in cell.get("outputs", ()):
            yield from "".join(output.get("text") or output.get("data", {}).get("text/plain", "")).splitlines()
