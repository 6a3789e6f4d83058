"""Reads policies from a file of text lines, CSV or JSON. The content decides the format, not the file's name."""

import itertools
import re
from pathlib import Path

from lrbench_tune.errors import InputError
from lrbench_tune.policies.files import csv_tables, dictionaries, plain_text
from lrbench_tune.policies.policy import Policy
from lrbench_tune.policies.recipe import Recipe, parse_recipe
from lrbench_tune.text_files import text_lines

MAX_CHARACTERS, MAX_POLICIES = 10_000_000, 100_000
_UNDECODED_BYTES = re.compile("[\udc80-\udcff]+")
_GAMMAS = {"γ".encode(code_page) for code_page in ("cp1253", "gbk", "cp932", "cp949")}


def read_policies(file: str | Path) -> list[Policy]:
    """Return a file's policies in order, without executing anything in it. docs/policy-files.md shows the formats."""
    return [recipe.policy for recipe in read_recipes(file)]


def read_recipes(file: str | Path) -> list[Recipe]:
    """Return a file's policies, each with its optimizer where the file names a recipe, as `--json` does."""
    numbered, size = [], 0
    for number, line in enumerate(text_lines(Path(file).expanduser()), 1):
        size += len(line) + 1
        if size > MAX_CHARACTERS:
            raise InputError(f"{file} has over {MAX_CHARACTERS:,} characters. Is it the right file?")
        line = _UNDECODED_BYTES.sub(_decode_legacy, line)
        if not plain_text.is_comment(line):
            numbered.append((number, line))
    try:
        found = dictionaries.read(numbered) or csv_tables.read(numbered) or plain_text.read(numbered)
        policies = list(itertools.islice(found, MAX_POLICIES + 1))
    except InputError as error:
        raise type(error)(f"{file}, {error}") from None
    if not policies:
        raise InputError(f"{file} holds no policy. Write one a line, as in FIX(k=0.01).")
    if len(policies) > MAX_POLICIES:
        raise InputError(f"{file} holds over {MAX_POLICIES:,} policies. Split it.")
    return list(map(parse_recipe, policies))


def _decode_legacy(run: re.Match[str]) -> str:
    """Decode bytes that are not UTF-8. Policies are ASCII but for γ, so a wrong guess can fail, but not misread one."""
    content = run[0].encode(errors="surrogateescape")
    return "γ" if content in _GAMMAS else content.decode("cp1252", "replace")
