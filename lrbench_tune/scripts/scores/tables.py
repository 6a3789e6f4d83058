"""Reads printed tables: rows of numbers under a heading."""

import re
from collections.abc import Iterator

from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.scores.numerals import value_of

_RULES = re.compile(r"[|│┃║]")
_MOST_COLUMNS = 40


class Tables:
    """Gives each row the latest heading with as many columns, since a script may print two tables in turn."""

    def __init__(self, wanted: str | None) -> None:
        self._wanted = wanted
        self._headings: dict[int, list[str]] = {}
        self._first_rows: dict[tuple[str, ...], str] = {}

    def read(self, line: str) -> Iterator[tuple[str, float, str]]:
        """Yield each cell's label, its value and the data set that its row names. A heading is only remembered."""
        for cells in _splits(line):
            values = [value_of(cell) for cell in cells]
            if all(_is_title(cell) for cell in cells):
                if any(labels.is_score(cell) or cell == self._wanted for cell in cells):
                    self._headings[len(cells)] = cells
            elif len(cells) in self._headings:
                names = [cell for cell, value in zip(cells, values, strict=True) if value is None and _is_name(cell)]
                figures = sum(value is not None for value in values)
                if figures and len(names) <= 1 + len(cells) // 5 and not any(map(labels.is_score, names)):
                    yield from self._row(self._headings[len(cells)], values, " ".join(names))
                    return

    def _row(self, heading: list[str], values: list[float | None], name: str) -> Iterator[tuple[str, float, str]]:
        """Yield a row's cells. One named unlike the first row, as a class is beneath `all`, gets labels of its own."""
        data = labels.data_set(name)
        is_main = data or not name or self._first_rows.setdefault(tuple(heading), name) == name
        for label, value in zip(heading, values, strict=True):
            if value is not None:
                yield label if is_main else f"{name} {label}", value, data


def _splits(line: str) -> Iterator[list[str]]:
    """Yield each way to split a line into cells, since a heading's own spaces may or may not part its columns."""
    if _RULES.search(line):
        ways = [_RULES.split(line)]
    else:
        ways = [re.split(r"\s{2,}|\t", line), line.split(), line.split(",")]
    for way in dict.fromkeys(tuple(filter(None, map(str.strip, way))) for way in ways):
        if 2 <= len(way) <= _MOST_COLUMNS:
            yield list(way)


def _is_title(cell: str) -> bool:
    """Return whether a cell may be a column's title: it may hold digits, as `top1` and `mAP@0.5` do, but no number."""
    has_number = re.search(r"(?<![\w@(.-])\d+(?![\w-])|\d\.\d+(?![:)])|^(?i:nan|inf)$", cell) and "@" not in cell
    return cell == "#" or bool(re.search("[A-Za-z]", cell) and not re.search("=|:$", cell) and not has_number)


def _is_name(cell: str) -> bool:
    return bool(re.match(r"[A-Za-z]", cell))
