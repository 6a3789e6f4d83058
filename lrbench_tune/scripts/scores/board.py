"""All that a trial has put out so far, gathered into series."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from lrbench_tune.metrics import Metric
from lrbench_tune.reported import OUTPUT, REPORT_MARK
from lrbench_tune.results.facts import SeriesKey
from lrbench_tune.scripts.excerpt import Excerpt
from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.scores.files import Files
from lrbench_tune.scripts.scores.lines import COLOUR, Lines
from lrbench_tune.scripts.scores.literal import LiteralLabel
from lrbench_tune.scripts.scores.logged import REPORT, Logged
from lrbench_tune.scripts.scores.series import Series, Sighting, Source
from lrbench_tune.scripts.trace import Trace

PRINTED = "its output"
_LINE = re.compile(rb"[^\r\n]*[\r\n]")
_EARLY_STOP = re.compile(r"(?i)early[ _-]?stop|stop(?:ping|ped)? early|patience.*(?:reached|exceeded|exhausted)")
_MOST_SERIES = 2000


class Scoreboard:
    """With a `kept` series, which the baseline showed to be the score, the others are not stored."""

    def __init__(self, folder: Path, directory: Path, metric: Metric | None, kept: SeriesKey | None = None) -> None:
        self._output, self.output_size, self._kept = folder / OUTPUT, 0, kept
        self._printed, self._files = Lines(metric, PRINTED), Files(metric, directory)
        self._logged = Logged(metric.name if metric else "reported")
        self._sources: list[Source] = [self._logged, self._files]
        self.series: dict[SeriesKey, Series] = {}
        self.settled = 0  # what came after fewer rounds than this is all here
        self.excerpt = Excerpt()
        self.says_it_stops_early = False
        self.lost_rounds: set[int] = set()  # those with a loss that is not finite, since the last that was

    def read(self, trace: Trace, to_the_end: bool = False) -> None:
        trace.read()
        rounds = trace.main.rounds
        lines = list(self._new_lines(to_the_end))
        trace.read()  # so that it covers every line
        main = trace.main
        for event in trace.new_outputs():
            for source in self._sources:
                self._add(source.read(event))
        for offset, line in lines:
            self._add(self._read_line(line, main.rounds_before(offset)))
        if to_the_end:
            self._add(self._files.read_documents())
        self.settled = main.rounds + 1 if to_the_end else rounds

    def literals(self) -> list[LiteralLabel]:
        return [lines.literal for lines in (self._printed, *self._files.texts) if lines.literal]

    def unread_rounds(self, series: Series) -> list[int]:
        """Those after which its source grew too long to be read whole, and in whose part that was read it is not."""
        return sorted(self._files.cuts[series.key.source] - {0, *(each.after for each in series.sightings)})

    def _read_line(self, line: str, after: int) -> Iterable[Sighting]:
        if line.startswith(REPORT_MARK):
            values = json.loads(line.removeprefix(REPORT_MARK))
            return self._logged.read({"logged": values, "source": REPORT, "stage": "", "after": after})
        if not line.strip():
            return ()
        self.excerpt.add(COLOUR.sub("", line))
        self.says_it_stops_early |= bool(after and _EARLY_STOP.search(line))
        return self._printed.read(line, after)

    def _add(self, sightings: Iterable[Sighting]) -> None:
        """They come from one line or one call, and any finite loss among them shows that the training lives."""
        losses = []
        for each in sightings:
            key = each.key
            if each.after and not key.is_record and not each.doubt and labels.words(key.label)[-1:] == ["loss"]:
                losses.append(each)
            has_room = len(self.series) < _MOST_SERIES or labels.is_score(key.label) or key.is_literal
            if key not in self.series and (key == self._kept if self._kept else has_room):
                self.series[key] = Series(key)
            if key in self.series:
                self.series[key].add(each)
        if any(math.isfinite(each.value) for each in losses):
            self.lost_rounds.clear()
        else:
            self.lost_rounds.update(each.after for each in losses)

    def _new_lines(self, to_the_end: bool) -> Iterator[tuple[int, str]]:
        """Each with the offset of its end. A line is read only once it is whole."""
        with self._output.open("rb") as file:
            file.seek(self.output_size)
            rest = b""
            while chunk := file.read(1 << 20) or (b"\n" if to_the_end and rest else b""):
                rest += chunk
                whole = max(rest.rfind(b"\n"), rest.rfind(b"\r")) + 1
                for line in _LINE.findall(rest, 0, whole):
                    self.output_size += len(line)
                    yield self.output_size, line.decode(errors="replace")
                rest = rest[whole:]
