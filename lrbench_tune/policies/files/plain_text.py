"""Reads policies from text, one to a line."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.function import FUNCTIONS
from lrbench_tune.policies.policy import Policy
from lrbench_tune.policies.text import parse_policy, plain

Lines = Sequence[tuple[int, str]]  # each with its number in the file

MAX_TITLE_LINES = 5
_QUOTES = "\"'`“”‘’"
_LATER_STAGE = re.compile(r"(?![0.]+\s*[a-z%]*\s*-)[\d._]+\s*[a-z%]*\s*-[^:]*:", re.IGNORECASE)


def is_comment(line: str) -> bool:
    """Return whether the line is a comment. A lone # before a separator is not: it heads a column of row numbers."""
    return bool(re.match(r'\s*"?(#(?![,;\t]\s*\w)|//|```)', line))


@contextmanager
def located(place: str) -> Iterator[None]:
    """Prefix `place` to the message of any PolicyError from the block."""
    try:
        yield
    except PolicyError as error:
        raise PolicyError(f"{place}: {error}") from None


def is_later_stage(text: str) -> bool:
    """Return whether the text is a stage that starts after step 0, and so continues the policy above it."""
    return bool(_LATER_STAGE.match(text[:200]))


def read(lines: Lines) -> Iterator[Policy]:
    """Return the policies in these lines, skipping comments and any titles at the top."""
    cleaned = [(number, text) for number, line in lines if (text := _clean(line))]
    titles = sum(1 for _ in itertools.takewhile(lambda line: is_title(line[1]), cleaned[:MAX_TITLE_LINES]))
    return parse_each(cleaned[titles:])


def parse_each(texts: Lines) -> Iterator[Policy]:
    """Parse each line as a policy, joining later stages to the line above."""
    joined: list[tuple[int, list[str]]] = []
    for number, text in texts:
        if joined and is_later_stage(text):
            joined[-1][1].append(text)
        else:
            joined.append((number, [text]))
    for number, stages in joined:
        with located(f"line {number}"):
            yield parse_policy("; ".join(stages))


def _clean(line: str) -> str:
    """Strip a line's comment, its bullet, and the quotes and separators that a spreadsheet adds."""
    text = re.split("#|//", plain(line), maxsplit=1)[0].strip(f" \t,;{_QUOTES}")
    return re.sub(r"^[-*•]\s+", "", text).strip(_QUOTES)


def is_title(text: str) -> bool:
    """Return whether a line can be skipped as a title. What could be a mistyped policy is none, and so gets refused."""
    word, rest = re.findall(r"^(\w*)\s*(.*)", text)[0]
    is_function = word.upper() in FUNCTIONS and not re.match(r"[^\W\d]{2,}(?!\d)", rest)
    has_parameters = re.search(
        r"\b(k[01]?|gamma|γ|l|p)\s*=|^[\w.]+\s*\(\s*\w+\s*[=:]|^\w+\s*\(\s*[\d.]+[\d.e-]*\s*[,)]|^[\d.]+(e-?\d+)?$",
        text,
        re.IGNORECASE,
    )
    return not (is_function or has_parameters)
