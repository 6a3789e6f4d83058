"""Defines the interface of all sources of scores, and the series of one quantity's values over a run."""

import math
import operator
import statistics
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Protocol

from lrbench_tune.metrics import Metric
from lrbench_tune.results.facts import SeriesKey
from lrbench_tune.results.record import Score
from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.trace import Event

OF_ANOTHER_RANK = "the output of rank"  # begins a source
_END_SHARE, _LEAST_FOR_A_MEAN = 0.1, 5
_NEARLY_ALL = 0.8


class Trust(IntEnum):
    """Ranks the kinds of source. If a quantity appears in two, the one with the lower number is read."""

    REPORTED = 0
    FRAMEWORK = 1
    LOGGER = 2
    FIELD = 3  # of a CSV file or a JSON object
    COLUMN = 4  # of a printed table
    TEXT = 5
    PROGRESS_BAR = 6


class Sighting(NamedTuple):
    """Holds one labelled number that the script put out. `after` counts the rounds of updates before it."""

    key: SeriesKey
    value: float
    after: int
    evidence: str
    trust: Trust
    is_row: bool = False  # an evaluation in itself, even if a file got all its rows at once
    doubt: str = ""  # why the number may not be the one meant
    sense: frozenset[str] = frozenset()  # what the words around the user's label make of it
    context: frozenset[str] = frozenset()  # the other words of its line or row, and of the heading above
    lead: str = ""  # what its line holds before it


class Source(Protocol):
    """Turns events of the hook's trace into sightings. `Scoreboard` hands every output event to every source."""

    def read(self, event: Event) -> Iterator[Sighting]:
        """Yield the numbers in an event, or nothing if it is not this source's. `key_of` makes their keys."""


def key_of(source: str, label: str, context: str = "") -> SeriesKey:
    """Return the key of a label's series. `context` is its data set, unless the label itself names one."""
    return SeriesKey(source, label, labels.data_set(label) or context, labels.is_record(label))


@dataclass
class Series:
    """Holds the sightings of one label from one source, in the order of the run."""

    key: SeriesKey
    origin: str = ""  # its source, as the user knows it
    has_rivals: bool = False  # whether it has taken two values between the same two updates
    sightings: list[Sighting] = field(default_factory=list)
    senses: dict[frozenset[str], str] = field(default_factory=dict)  # with a line for each
    last: Sighting | None = None  # even if it is in doubt
    trust: Trust = Trust.PROGRESS_BAR

    def add(self, sighting: Sighting) -> None:
        """Append a sighting, unless it is in doubt, or a progress bar has only redrawn the last value."""
        self.last, self.trust = sighting, min(self.trust, sighting.trust)
        is_redrawn = (
            sighting.trust == Trust.PROGRESS_BAR and self.sightings and self.sightings[-1].value == sighting.value
        )
        if not sighting.doubt and not is_redrawn:
            if self.sightings and self.sightings[-1].after == sighting.after > 0:
                self.has_rivals |= self.sightings[-1].value != sighting.value
            self.sightings.append(sighting)
            self.senses.setdefault(sighting.sense, sighting.evidence)

    @property
    def name(self) -> str:
        """The name that --metric takes for this series."""
        key = self.key
        name = f"{key.data} {key.label}" if key.data not in ("", labels.data_set(key.label)) else key.label
        return f"{name}#{key.strand}" if key.strand else name

    @property
    def follows_every_update(self) -> bool:
        """Whether it has a value after nearly every update, as a training batch's figure does."""
        rounds = {each.after for each in self.sightings}
        return len(rounds) > _LEAST_FOR_A_MEAN and len(rounds) > _NEARLY_ALL * max(rounds)

    @property
    def is_noisy_reward(self) -> bool:
        """Whether it is the reward of training episodes, which has to be averaged."""
        return labels.is_reward(self.key.label) and self.key.data in ("", "train") and not self.key.is_record

    @property
    def is_per_batch(self) -> bool:
        """Whether it takes several values between two updates, of which the last need not be that of all the data."""
        values = defaultdict(set)
        for each in self.sightings[-2000:]:
            if each.after and not each.is_row:
                values[each.after].add(each.value)
        return bool(values) and statistics.median_low(map(len, values.values())) > 1 and not self.is_noisy_reward

    def evaluations(self, until: float = math.inf) -> list[Sighting]:
        """Return the last sighting between each two updates, and every row of a file, up to the round `until`."""
        sightings = self._between(-1, until)
        return [
            each
            for each, following in zip(sightings, [*sightings[1:], None], strict=False)
            if each.is_row or not following or following.after != each.after
        ]

    def curve(self, until: float = math.inf, since: int = -1) -> dict[int, float]:
        """Return the last value after each round, or for a noisy reward the mean of its episodes there."""
        values = defaultdict(list)
        for each in self._between(since, until):
            values[each.after].append(each.value)
        summary = statistics.fmean if self.is_noisy_reward else operator.itemgetter(-1)
        return {after: summary(seen) for after, seen in values.items()}

    def _between(self, since: int, until: float) -> list[Sighting]:
        start, end = (bisect_right(self.sightings, limit, key=lambda each: each.after) for limit in (since, until))
        return self.sightings[start:end]

    def scores(self, metric: Metric, until: float = math.inf) -> dict[str, Score]:
        """Return the "last" and the "best" score, and a reward's "mean". Values before any update do not count."""
        evaluations = self.evaluations(until)
        finite = [each for each in evaluations if math.isfinite(each.value) and each.after]
        if not finite:
            return {}
        best = max(finite, key=lambda each: metric.merit(each.value))
        scores = {"last": Score(finite[-1].value, finite[-1].evidence), "best": Score(best.value, best.evidence)}
        if self.is_noisy_reward:
            seen = [each for each in self.sightings if each.after <= until and math.isfinite(each.value)]
            late = sum(each.after >= (1 - _END_SHARE) * seen[-1].after for each in seen)
            if seen[0].after == seen[-1].after:  # all in one file, at the end
                late = round(_END_SHARE * len(seen))
            values = [each.value for each in seen[-max(late, _LEAST_FOR_A_MEAN) :]]
            evidence = f"the mean of the last {len(values):,} values, up to {seen[-1].evidence}"
            scores["mean"] = Score(statistics.fmean(values), evidence)
        return scores
