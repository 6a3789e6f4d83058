"""Reads policies from JSON, or from the Python dictionaries of the original LRBench."""

import ast
import json
import re
import warnings
from collections.abc import Iterator
from typing import Any

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.files.fields import (
    FUNCTION_FIELDS,
    PARAMETERS,
    check_unknown_field,
    field_name,
    policy_from,
)
from lrbench_tune.policies.files.plain_text import MAX_TITLE_LINES, Lines, is_title, located
from lrbench_tune.policies.policy import Policy
from lrbench_tune.policies.recipe import Recipe, parse_recipe
from lrbench_tune.policies.text import parse_policy, parse_value, plain

_START = re.compile(r"\s*(\{|\[\s*($|[\]\[{\"'“]))")
_CONSTANTS = {"null": "None", "true": "True", "false": "False", "NaN": "None"}
_STRING_COMMENT_OR_CONSTANT = re.compile(
    r""""(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+'|(//.*)|\b(null|true|false|NaN)\b"""
)


def read(lines: Lines) -> Iterator[Policy | Recipe] | None:
    """Return the file's policies, or None if it does not begin like JSON."""
    filled = [(number, line) for number, line in lines if line.strip()]
    for index, (_, line) in enumerate(filled[: MAX_TITLE_LINES + 1]):
        if _START.match(plain(line)):
            return _policies(filled[index:])
        if not is_title(plain(line).strip()):
            break
    return None


def _policies(lines: Lines) -> Iterator[Policy | Recipe]:
    for place, value in _documents(lines):
        entries = _entries(value)
        for number, entry in enumerate(entries, 1):
            with located(f"{place}, entry {number}" if len(entries) > 1 else place):
                names_a_recipe = isinstance(entry, dict) and "@" in str(entry.get("recipe"))
                yield parse_recipe(entry["recipe"]) if names_a_recipe else _policy(entry)


def _documents(lines: Lines) -> list[tuple[str, Any]]:
    """Parse the file as one value, or else as a value on each line. Return each with its place in the file."""
    try:
        _literal(lines[:1])
        on_each_line = len(lines) > 1
    except PolicyError:
        on_each_line = False
    documents = [[line] for line in lines] if on_each_line else [lines]
    return [(f"line {document[0][0]}", _literal(document)) for document in documents]


def _literal(lines: Lines) -> Any:
    text = "\n".join(plain(line) for _, line in lines).translate(str.maketrans("“”‘’", "\"\"''")).strip()
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError:  # Python's syntax also has single quotes, trailing commas and comments
            as_python = _STRING_COMMENT_OR_CONSTANT.sub(lambda m: "" if m[1] else _CONSTANTS.get(m[2], m[0]), text)
            with warnings.catch_warnings(action="ignore"):
                return ast.literal_eval(as_python)
    except SyntaxError as error:
        number, cause = lines[min(error.lineno or 1, len(lines)) - 1][0], error.msg
    except (ValueError, TypeError, RecursionError, MemoryError):
        number, cause = lines[0][0], "it holds more than plain values, or nests too deeply"
    raise PolicyError(f"line {number}: This is not valid JSON ({cause}). Text needs quotes, and decimals a point.")


def _entries(value: Any) -> list[Any]:
    if isinstance(value, dict):
        for key, inner in value.items():
            if field_name(str(key)) in ("policies", "ranking") and isinstance(inner, list):  # as in our --json output
                return inner
    return list(value) if isinstance(value, list | tuple) else [value]


def _policy(entry: Any) -> Policy:
    if isinstance(entry, str):
        return parse_policy(entry)
    given = entry.items() if isinstance(entry, dict) else ()
    fields = {field_name(str(key)): value for key, value in given if value not in (None, "")}
    key = next((name for name in FUNCTION_FIELDS if isinstance(fields.get(name), str)), None)
    if key is None:
        raise PolicyError('Expected policy text, or an object such as {"lrPolicy": "FIX", "k0": 0.01}.')
    for name in fields.keys() - {key}:
        check_unknown_field(name, fields[name])
    values = {name: _value(name, value) for name, value in fields.items() if name in PARAMETERS}
    policy = policy_from(fields[key], values, lenient=key == "lrpolicy")
    if key == "lrpolicy" and getattr(policy, "family", "") == "cyclic" and vars(policy)["k0"] > vars(policy)["k1"]:
        raise PolicyError(
            "With k0 above k1 the original LRBench turns the wave upside down, and the paper does not. "
            "Swap them for the paper's form."
        )
    return policy


def _value(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [parse_value(name, item) if isinstance(item, str) else item for item in value]
    return parse_value(name, value) if isinstance(value, str) else value
