"""Reads labelled numbers and tables in one stream of text: the script's output, a log file or a notebook."""

import re
from collections.abc import Iterator

from lrbench_tune.metrics import Metric
from lrbench_tune.results.facts import SeriesKey
from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.scores.literal import BETWEEN, LiteralLabel, data_around, follows_a_record_word
from lrbench_tune.scripts.scores.numerals import VALUE, has_rival, patterns_for, value_of
from lrbench_tune.scripts.scores.series import Sighting, Trust, key_of
from lrbench_tune.scripts.scores.tables import Tables

COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_WORD = r"(?!(?i:nan|inf)\b)[A-Za-z][\w/@.-]*+"
_LABELLED = re.compile(
    rf"(?<![\w/@.-])(?P<label>{_WORD}(?: {_WORD}){{0,3}}?){BETWEEN}(?P<value>{VALUE})(?![\w.]*[_/][a-z])"
)
_FILLER = re.compile(r"(?i)and|with|a|an|at|to|is|was|got|has|end|done|epoch|step|iter|info|debug|s|ms|sec|it|[\w/]+\.")
_BAR = re.compile(
    r":?\s*\d{1,3}(?:\.\d+)?%\s*(?:\|[ #█-▏\d=>-]*\|(?=\s*(?:[\d.]+\w?/|\[))|"
    r"[|\[][ =>.-]*[#█-▏=][ #█-▏=>.-]*[|\]]|[━─╸╺█]{3,})"
    r"(?:\s*[\d.]+\w?/[\d.?]+\w?)?(?:\s*\[?[\d:]+<[\d:?]+,?)?(?:\s*[\d.?]+\s*(?:it/s|s/it)\]?)?(?:\s*[\d.:<s]+s\s*$)?"
)
_SAYS_ONLY_EVAL = re.compile(r"(?i)eval(?:uation)?[ _/](?!val|dev).*")  # as a script calls whatever it scores
_SPEED = re.compile(r"\d\s*(?:it/s|s/it)")
_LONGEST_LINE, _LONGEST_EVIDENCE = 10_000, 160


class Lines:
    """Reads one stream. `source` keys its series, and `place` names it in the evidence, unless it is the output."""

    def __init__(self, metric: Metric | None, source: str, place: str = "") -> None:
        self.literal = LiteralLabel(metric) if metric else None
        self._source, self._place, self._tables = source, place, Tables(metric.name if metric else None)
        self._heading = 0, ""  # the last line that held no score, and the rounds before it

    def read(self, raw: str, after: int) -> Iterator[Sighting]:
        """Yield the numbers in one line, which came `after` so many rounds of updates."""
        raw = COLOUR.sub("", raw[:_LONGEST_LINE])
        line, bars = _BAR.subn("  ", raw)
        trust = Trust.PROGRESS_BAR if bars or _SPEED.search(line) else Trust.TEXT
        for label, value, data in self._tables.read(line):
            evidence = f"the column {label} of {self._quoted(line, 0)}"
            yield Sighting(key_of(self._source, label, data), value, after, evidence, Trust.COLUMN)
        labelled = [(_trimmed(found["label"]), found) for found in _LABELLED.finditer(line)]
        is_under_test = labels.data_sets(self._heading_at(after))[-1:] == ["test"]
        for label, found in labelled:
            key = key_of(self._source, label, data_around(found))
            if is_under_test and _SAYS_ONLY_EVAL.fullmatch(label):
                key = key._replace(data="test")
            yield self._sighting(key, found, "value", after, trust)
        if self.literal:
            for found in self.literal.find(raw if self.literal.is_pattern else line):
                key = SeriesKey(self._source, self.literal.name, "", follows_a_record_word(found), is_literal=True)
                sighting = self._sighting(key, found, 1, after, trust, may_have_rival=not self.literal.is_pattern)
                yield sighting._replace(sense=self.literal.sense(found))
        if not any(labels.is_score(label) or labels.data_set(label) for label, _ in labelled) and line.strip():
            self._heading = after, line[:_LONGEST_EVIDENCE]

    def _heading_at(self, after: int) -> str:
        return self._heading[1] if self._heading[0] == after else ""

    def _sighting(
        self,
        key: SeriesKey,
        found: re.Match[str],
        group: int | str,
        after: int,
        trust: Trust,
        may_have_rival: bool = True,
    ) -> Sighting:
        line, value = found.string, value_of(found[group])
        evidence = self._quoted(line, found.end())
        if value is not None and not (may_have_rival and has_rival(line, *found.span(group), value)):
            lead = line[max(0, found.start() - _LONGEST_EVIDENCE) : found.start()]
            may_decide = key.is_literal or key.data or labels.is_score(key.label)
            around = f"{self._heading_at(after)} {_LABELLED.sub(' ', lead)} {found[0]}" if may_decide else ""
            return Sighting(key, value, after, evidence, trust, context=labels.informative_words(around), lead=lead)
        patterns = " or ".join(f"'{each}'" for each in patterns_for(line[found.start() :]))
        doubt = (
            f"Cannot tell which number is meant at {found[0]!r:.60}, in {evidence}. Give --metric a pattern with one "
            f"group around it{f', such as {patterns}' if patterns else ''}."
        )
        return Sighting(key, 0, after, evidence, trust, doubt=doubt)

    def _quoted(self, line: str, end: int) -> str:
        start = max(0, end - _LONGEST_EVIDENCE)
        text = " ".join(line[start : start + _LONGEST_EVIDENCE].split())
        return f"the line '{text}'" + (f" of {self._place}" if self._place else "")


def _trimmed(label: str) -> str:
    """Return a label without the words that lead up to it: `val loss` for `finished with val loss`."""
    words = label.split(" ")
    informative = next(
        (n for n, word in enumerate(words) if labels.data_set(word) or labels.is_score(word)), len(words) - 1
    )
    start = max((n + 1 for n, word in enumerate(words[:informative]) if _FILLER.fullmatch(word)), default=0)
    return " ".join(words[start:])
