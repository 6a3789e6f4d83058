"""Gathers all the numbers that a trial has put out so far into series."""

import json
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from lrbench_tune.metrics import Metric
from lrbench_tune.reported import OUTPUT, REPORT_MARK
from lrbench_tune.results.facts import SeriesKey
from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.scores.excerpt import Excerpt
from lrbench_tune.scripts.scores.files import Files
from lrbench_tune.scripts.scores.lines import COLOUR, Lines
from lrbench_tune.scripts.scores.literal import LiteralLabel
from lrbench_tune.scripts.scores.logged import REPORT, Logged
from lrbench_tune.scripts.scores.output import Output
from lrbench_tune.scripts.scores.series import OF_ANOTHER_RANK, Series, Sighting, Source
from lrbench_tune.scripts.trace import Trace

PRINTED = "its output"
LOSSES_FOR_DIVERGENCE = 3  # in a row; under float16 a single one may be an overflow that the script survives
_OF_A_RANK = re.compile(r"\[rank([1-9]\d*)\]: ")  # as the hook marks the lines of all ranks but the first
_EARLY_STOP = re.compile(r"(?i)early[ _-]?stop|stop(?:ping|ped)? early|patience.*(?:reached|exceeded|exhausted)")
_MOST_SERIES = 2000


class Scoreboard:
    """Reads a run's output and its trace through every source of scores, and keeps the results in `series`.

    `metric` is the user's label or pattern, if any. Once it is known which series may be the score, `keeps` says which
    to store. Progress bars that hold the `wanted` label are read after every update.
    """

    def __init__(
        self,
        folder: Path,
        directory: Path,
        metric: Metric | None,
        keeps: Callable[[SeriesKey], bool] | None = None,
        wanted: str = "",
    ) -> None:
        self._metric, self._keeps, self.output = metric, keeps, Output(folder / OUTPUT, wanted)
        self._printed, self._files = {PRINTED: Lines(metric, PRINTED)}, Files(metric, directory)
        self._logged = Logged(metric.name if metric else "reported")
        self._sources: list[Source] = [self._logged, self._files]
        self.series: dict[SeriesKey, Series] = {}
        self.settled = 0  # what came after fewer rounds than this is all here
        self.excerpt = Excerpt()
        self.says_it_stops_early = False
        self.non_finite_rounds: set[int] = set()  # those with a loss that is not finite, since the last that was

    def read(self, trace: Trace, to_the_end: bool = False) -> None:
        """Read what is new in the trace and the output. Give `to_the_end` once the script has ended."""
        trace.read()
        rounds = trace.main.rounds
        unread = self.output.unread_size()
        trace.read()  # so that it covers every line
        main = trace.main
        for event in trace.new_outputs():
            for source in self._sources:
                self._add(source.read(event))
        for after, line in self.output.new_lines(unread, main.rounds_before, to_the_end):
            self._add(self._read_line(line, after))
        if to_the_end:
            self._add(self._files.read_documents())
        self.settled = main.rounds + 1 if to_the_end else rounds

    def literals(self) -> list[LiteralLabel]:
        """Return the matcher of the user's own label or pattern for each stream of text."""
        return [lines.literal for lines in (*self._printed.values(), *self._files.texts) if lines.literal]

    def unread_rounds(self, series: Series) -> list[int]:
        """Return the rounds after which the series' source was too long to read whole, and showed no value of it."""
        return sorted(self._files.cuts[series.key.source] - {0, *(each.after for each in series.sightings)})

    def _read_line(self, line: str, after: int) -> Iterable[Sighting]:
        rank = _OF_A_RANK.match(line)
        text = line[rank.end() :] if rank else line
        if text.startswith(REPORT_MARK):
            event = {
                "logged": json.loads(text.removeprefix(REPORT_MARK)),
                "source": REPORT,
                "stage": "",
                "after": after,
            }
            source = f"{OF_ANOTHER_RANK} {rank[1]}, by {REPORT}" if rank else REPORT
            return (each._replace(key=each.key._replace(source=source)) for each in self._logged.read(event))
        if not line.strip():
            return ()
        self.excerpt.add(COLOUR.sub("", line))
        self.says_it_stops_early |= bool(after and _EARLY_STOP.search(line))
        source = f"{OF_ANOTHER_RANK} {rank[1]}" if rank else PRINTED
        if source not in self._printed:
            self._printed[source] = Lines(self._metric, source)
        return self._printed[source].read(text, after)

    def _add(self, sightings: Iterable[Sighting]) -> None:
        """Store the sightings of one line or one call. Any finite loss among them shows that it has not diverged."""
        losses = []
        for each in sightings:
            key = each.key
            if each.after and not key.is_record and not each.doubt and labels.words(key.label)[-1:] == ["loss"]:
                losses.append(each)
            if key not in self.series and self._is_worth_keeping(key):
                self.series[key] = Series(key, self._files.origin(key.source))
            if key in self.series:
                self.series[key].add(each)
        if any(math.isfinite(each.value) for each in losses):
            self.non_finite_rounds.clear()
        else:
            self.non_finite_rounds.update(each.after for each in losses)

    def _is_worth_keeping(self, key: SeriesKey) -> bool:
        if self._keeps:
            return self._keeps(key)
        return len(self.series) < _MOST_SERIES or labels.is_score(key.label) or key.is_literal
