"""Reads policies from the rows of a CSV table, which has the paper's columns or a column of policy text."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.files.fields import (
    FUNCTION_FIELDS,
    PARAMETERS,
    check_unknown_field,
    field_name,
    policy_from,
)
from lrbench_tune.policies.files.plain_text import MAX_TITLE_LINES, Lines, located, parse_each
from lrbench_tune.policies.files.plain_text import read as read_lines
from lrbench_tune.policies.policy import Policy
from lrbench_tune.policies.text import parse_value, plain

Row = Mapping[str, str]

_DELIMITERS = "\t;,|"
_EMPTY = ("", "-", "--", "na", "n/a", "#n/a", "nan", "none", "null")
_USED = {"function", *PARAMETERS}
_LENGTHS = ("l", "per", "warmup", "decay")


def read(lines: Lines) -> Iterator[Policy] | None:
    """Return the table's policies, or None if no line near the top is a table's header."""
    filled = [index for index, (_, line) in enumerate(lines) if line.strip(f' "{_DELIMITERS}')]
    for index in filled[: MAX_TITLE_LINES + 1]:
        for delimiter in _DELIMITERS:
            with located(f"line {lines[index][0]}"):
                columns = _columns(lines[index][1], delimiter)
            if columns and (PARAMETERS.intersection(columns) or not _are_plain_lines(lines[index + 1 :])):
                return _policies(list(_rows(lines[index + 1 :], delimiter, columns)))
    return None


def _are_plain_lines(lines: Lines) -> bool:
    """Return whether these are lines of policy text. Their title, as "Policies, second try", may look like a header."""
    try:
        return bool(list(read_lines(lines)))
    except PolicyError:
        return False


def _columns(line: str, delimiter: str) -> list[str] | None:
    """Return a header's names, with "function" for the column of functions or policies. None if it is no header."""
    names = [field_name(cell) for cell in line[:10_000].split(delimiter)]
    function = next((name for name in FUNCTION_FIELDS if name in names), None)
    if function is None or not any(name and name != function for name in names):
        return None
    (cells,) = csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True)
    columns = ["function" if name == function else name for name in map(field_name, cells)]
    if twice := next((name for name in columns if name in _USED and columns.count(name) > 1), None):
        raise PolicyError(f"Two columns hold {twice}. Remove one.")
    return columns if "function" in columns else None


def _rows(lines: Lines, delimiter: str, columns: Sequence[str]) -> Iterator[tuple[int, Row]]:
    reader = csv.reader((f"{line}\n" for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    number = lines[0][0] if lines else 0
    try:
        for cells in reader:
            cleaned = [_cell(cell) for cell in cells]
            if any(cell and not cell.startswith("#") for cell in cleaned[len(columns) :]):
                raise PolicyError(
                    f"line {number}: It has more cells than the header. Quote any value with {delimiter!r} in it."
                )
            row = {name: cell for name, cell in zip(columns, cleaned, strict=False) if name in _USED and cell}
            with located(f"line {number}"):
                for name, cell in zip(columns, cleaned, strict=False):
                    if name != "function" and "(" not in row.get("function", ""):
                        check_unknown_field(name, cell)
            is_header = field_name(row.get("function", "")) in FUNCTION_FIELDS  # as when files are joined
            if row and not is_header:
                yield number, row
            number = lines[min(reader.line_num, len(lines) - 1)][0]
    except csv.Error as error:
        raise PolicyError(f"line {number}: {error}. Look for a quote that is not closed.") from None


def _cell(written: str) -> str:
    text = plain(written).partition(" #")[0].strip()
    text = re.sub(r'^="(.*)"$|^\'(.*)', lambda forced: forced[1] or forced[2] or "", text)  # forced to be text
    return "" if text.lower() in _EMPTY or not text.strip("-:") else text


def _policies(rows: Sequence[tuple[int, Row]]) -> Iterator[Policy]:
    if all(row.keys() == {"function"} and "(" in row["function"] for _, row in rows):
        yield from parse_each([(number, row["function"].strip(";")) for number, row in rows])
        return
    numbers = "".join(cell for _, row in rows for name, cell in row.items() if name not in ("function", *_LENGTHS))
    decimal_marks = {mark for mark in ".," if mark in numbers}
    for number, row in rows:
        with located(f"line {number}"):
            if "function" not in row:
                raise PolicyError("It has parameters, but no function. Fill that cell in, or remove the row.")
            values = {name: _value(row, name, decimal_marks) for name in row if name != "function"}
            yield policy_from(row["function"], values)


def _value(row: Row, name: str, decimal_marks: set[str]) -> Any:
    cell = row[name]
    if name == "l" and row["function"].upper() == "NSTEP":
        return parse_value(name, f"[{', '.join(_milestones(cell, decimal_marks))}]")
    if name in _LENGTHS:
        return parse_value(name, _length(cell, decimal_marks))
    return parse_value(name, cell.replace(",", "."))


def _length(cell: str, decimal_marks: set[str]) -> str:
    """Remove a length's thousands separators. The table's rates show which mark is the decimal one."""
    grouped = re.fullmatch(r"([1-9]\d{0,2}(?:([.,' ’])\d{3})(?:\2\d{3})*)([.,]\d+)?(\D*)", cell)
    if grouped:
        digits, mark, fraction, unit = grouped.groups("")
        if fraction or mark not in ".," or decimal_marks == {".", ","} - {mark}:
            return digits.replace(mark, "") + fraction.replace(",", ".") + unit
        if decimal_marks != {mark}:
            raise PolicyError(f"The length {cell} could be a decimal or thousands. Write it without the {mark!r}.")
    return cell.replace(",", ".")


def _milestones(cell: str, decimal_marks: set[str]) -> Iterator[str]:
    for item in re.split(r"\s*[;\n]\s*|,\s+", cell.strip("[](){} ,")):
        item = item.strip(",")
        if re.fullmatch(r"[1-9]\d{0,2}([, ]0\d\d)+", item):  # no milestone begins with 0, so 32,000 is one
            yield re.sub("[, ]", "", item)
        elif re.fullmatch(r"[1-9]\d{0,2}([, ]\d{3})+", item):
            raise PolicyError(f"The milestones {item} could be one number or several. Write them as [100, 200].")
        else:
            yield from (_length(part, decimal_marks) for part in re.split(r",|\s+(?=\d)", item))
