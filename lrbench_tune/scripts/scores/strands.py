"""Tells apart the quantities, or *strands*, that a script gives under one label: by their words or their place.

Between two updates a label may come more than once. Each of its strands has a name that --metric takes after a `#`:
the words that set it apart, as in `val loss#ema`; its place, as in `eval loss#2`; or `last`.
"""

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from lrbench_tune.metrics import Metric
from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.scores.series import Series, Sighting, Trust

Gap = list[Sighting]  # all between two updates

LAST = "last"
_MOST_STRANDS = 8
_NAME = re.compile(r"(?P<label>.*[\w)\]])#(?P<strand>[a-z]+(?:-[a-z]+)*|[1-9]\d*)")


class Split(NamedTuple):
    """Holds a series' `strands`, if it has several, and the `usual` one that the bare label means, if that is clear."""

    usual: Series | None
    strands: list[Series]


def without_strand(metric: Metric | None) -> tuple[Metric | None, str]:
    """Split the user's metric into the label to look for and the name of a strand, which may be empty."""
    named = _NAME.fullmatch(metric.name) if metric and not metric.pattern else None
    return (replace(metric, name=named["label"]), named["strand"]) if metric and named else (metric, "")


def strand(series: Series, name: str) -> Series:
    """Return the part of a series that a strand's name stands for."""

    def pick(gap: Gap) -> Gap:
        if name == LAST:
            return gap[1:][-1:]
        if name.isdecimal():
            return gap[int(name) - 1 : int(name)]
        return [each for each in gap if each.context.issuperset(name.split("-"))]

    return _part(series, name, pick)


def split(series: Series) -> Split:
    """Split a series into its strands, if its label comes with several values between two updates."""
    if not series.has_rivals or series.is_noisy_reward or series.trust == Trust.FRAMEWORK:
        return Split(series, [])
    gaps = [gap for gap in _gaps(series.sightings) if gap[0].after]
    if by_words := _by_words(series, gaps):
        return by_words
    if any(gap[0].is_row for gap in gaps):
        return Split(series, [])
    return _by_place(series, gaps)


def _by_words(series: Series, gaps: list[Gap]) -> Split | None:
    """Split by words, as for `[clean] val loss` and `[shifted] val loss`. A strand with none is the usual one."""
    shapes = Counter(map(_distinguishing_words, gaps))
    words, count = shapes.most_common(1)[0]
    if not 2 <= len(words) <= _MOST_STRANDS or 2 * count < len(gaps):
        return None
    strands = [strand(series, "-".join(sorted(each)) or str(place)) for place, each in enumerate(words, 1)]
    if all(words):
        return Split(None, strands)
    others = frozenset[str]().union(*words)
    return Split(_part(series, "", lambda gap: [each for each in gap if not each.context & others]), strands)


def _distinguishing_words(gap: Gap) -> tuple[frozenset[str], ...]:
    """Return the words peculiar to each kind of line, or () if their counts differ, as batches' and a summary's do."""
    contexts = Counter(each.context for each in gap)
    if len(set(contexts.values())) > 1:
        return ()
    common = frozenset.intersection(*contexts)
    return tuple(each - common for each in contexts)


def _by_place(series: Series, gaps: list[Gap]) -> Split:
    usual = statistics.median_low(map(len, gaps))
    longer = [gap for gap in gaps if len(gap) > usual]
    if longer and usual == 1 and not _names_its_data(series) and (len(longer) > 1 or series.follows_every_update):
        return Split(strand(series, LAST), [strand(series, LAST), strand(series, "1")])  # after each training batch's
    earlier = {each.value for gap in gaps[:-1] for each in gap}
    is_new = gaps[-1][-1].value not in earlier  # or the best weights were put back, and scored on the same data
    if len(gaps) > 2 and longer == gaps[-1:] and is_new:  # as on the test set, at the very end
        regular = _part(series, "", lambda gap: gap[:usual])
        return Split(regular, [strand(series, str(usual)), strand(series, str(len(gaps[-1])))])
    if not 2 <= usual <= _MOST_STRANDS:
        return Split(series, [])
    # Batches have a counter or a bar, and the last of their figures may be the mean.
    has_counter = len({each.lead for each in gaps[0]}) > 1 or series.trust == Trust.PROGRESS_BAR
    strands = [strand(series, str(place)) for place in range(1, usual + 1)]
    return Split(series if has_counter or len(gaps) == 1 else None, strands)


def _names_its_data(series: Series) -> bool:
    return bool(series.key.data or labels.data_set(series.key.label))


def _gaps(sightings: Iterable[Sighting]) -> list[Gap]:
    return [list(gap) for _, gap in itertools.groupby(sightings, key=lambda each: each.after)]


def _part(series: Series, name: str, pick: Callable[[Gap], Gap]) -> Series:
    part = Series(series.key._replace(strand=name), series.origin)
    for gap in _gaps(series.sightings):
        for each in pick(gap):
            part.add(each)
    return part
