"""Finds the user's own label or pattern in a line."""

import re
from collections.abc import Iterator

from lrbench_tune.errors import InputError
from lrbench_tune.metrics import Metric
from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.scores.numerals import VALUE, skeleton

_COUNTER = r"(?i:step|epoch|iter|iteration|update|batch|round|episode)s?"
# What may stand between a label and its number, as in `loss [10/10]: 1`, `loss at step 20: 1` and `loss=tensor(1.)`.
BETWEEN = (
    r"(?:[^\S\n]*[(\[][^()\[\]\n]*[)\]][^\S\n]*[:=]"
    rf"|\s+(?:at|after|@|for|in|of)\s*(?:{_COUNTER}\s*#?[\d,/]*\d|[\d,]+\s+{_COUNTER})(?![\d.]),?)?(?:\s+(?:is|was)\b)?"
    r"""(?:[^\S\n]|[:=|│┃"'>]|-+(?=[ >]))*(?:(?:tensor|array|np\.float\d+)?[(\[]+\s*)?"""
)
_DATA_SET_AFTER = re.compile(rf"(?i)%? *(?:[(\[]|on (?:the )?){labels.SETS}")
_WORD_BEFORE = re.compile(r"(?i)(?<![\w.])(top \d+|[a-z][\w@-]*)\]? +$")
_OTHER_MODEL = re.compile(r"(?i)(?<![a-z])(best|ema|swa)(?![a-z])")
_RECORD_BEFORE = re.compile(rf"(?i)(?<![a-z])(?:{labels.RECORDS})(?:[ _/.-][a-z]+)?[ _/.-]?$")
_UNINFORMATIVE = re.compile(rf"{labels.SETS}|set|final|last|latest|current|and|step|epoch|iter|iteration|nan|inf")


class LiteralLabel:
    """Matches the metric that the user named, as they wrote it. Raises InputError for a bad pattern."""

    def __init__(self, metric: Metric) -> None:
        # A name is itself a pattern if it has a group with more than words in it: "Accuracy (%)" is a label.
        written = metric.pattern or (metric.name if re.search(r"\([^()]*[\\\[*+].*\)", metric.name) else None)
        self.name, self.is_pattern = metric.name, written is not None
        self._pattern = _compiled(written) if written else _for_label(metric.name)
        self._matched: set[str] = set()
        self.missed = ""  # the last line like those that the pattern fits, if it does not fit that one

    def find(self, line: str) -> Iterator[re.Match[str]]:
        """Return the matches in a line, and remember it as `missed` if a pattern fits only others like it."""
        matches = [found for found in self._pattern.finditer(line) if found[1] is not None]
        if self.is_pattern and matches:
            self._matched.add(skeleton(line))
            self.missed = ""
        elif self.is_pattern and skeleton(line) in self._matched and not self._differs_by_a_number(line):
            self.missed = line.strip()
        return iter(matches)

    def loosened(self) -> str | None:
        """Return the pattern with room for padding, if that fits the line that was missed."""
        loose = re.sub(r"(?<!\\) +(?![*+?])", r"\\s+", self._pattern.pattern).replace(r"\((", r"\(\s*(")
        return loose if re.search(loose, self.missed) else None

    def sense(self, found: re.Match[str]) -> frozenset[str]:
        """Return the words around a match that say what it measures: its data set, its model, and its neighbours."""
        before = _before(found)
        asides = [] if self.is_pattern else re.findall(r"[(\[]([^()\[\]]*)[)\]]\s*[:=]", found[0])
        near = [*_WORD_BEFORE.findall(before[-40:]), *re.findall(r"[A-Za-z][\w@-]*", " ".join(asides))]
        words = {word.lower() for word in (*near, *_OTHER_MODEL.findall(before))}
        return frozenset(
            filter(None, [data_around(found), *(word for word in words if not _UNINFORMATIVE.fullmatch(word))])
        )

    def _differs_by_a_number(self, line: str) -> bool:
        """Return whether only a number keeps the pattern from fitting, as `top 1` leaves out `top 5` on purpose."""
        any_number = re.sub(r"(?<![\\{,\d-])\d+(?![\d,-]*[}\]])", r"\\d+", self._pattern.pattern)
        return any_number != self._pattern.pattern and bool(re.search(any_number, line))


def data_around(found: re.Match[str]) -> str:
    """Return the data set that the match itself names, or else the words right after it, or the last before it."""
    after = _DATA_SET_AFTER.match(found.string, found.end())
    sets = labels.data_sets(found[0]) or labels.data_sets(after[1] if after else _before(found))
    return sets[-1] if sets else ""


def follows_a_record_word(found: re.Match[str]) -> bool:
    """Return whether a word such as `best` comes just before the match."""
    return bool(_RECORD_BEFORE.search(_before(found)[-40:]))


def _before(found: re.Match[str]) -> str:
    return found.string[max(0, found.start() - 200) : found.start()]


def _for_label(name: str) -> re.Pattern[str]:
    label = r"[^\S\n]+".join(map(re.escape, name.split()))
    end = r"(?![\w@])" if re.search(r"\w$", name) else ""
    return re.compile(rf"(?<![\w/@-]){label}{end}{BETWEEN}({VALUE})")


def _compiled(written: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(written)
    except re.error as error:
        raise InputError(f"The metric's pattern {written!r} is not a regular expression: {error}.") from None
    if pattern.groups != 1:
        raise InputError(f"The metric's pattern {written!r} needs exactly one group, around the number.")
    return pattern
