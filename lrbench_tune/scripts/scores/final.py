"""Reads the score of a run under `apply`, in the way that the search read its trials' scores."""

from pathlib import Path

from lrbench_tune.metrics import Metric, customary_mode
from lrbench_tune.results.facts import SeriesKey
from lrbench_tune.results.profile import ScriptProfile
from lrbench_tune.results.record import Score
from lrbench_tune.scripts.scores import choice, strands
from lrbench_tune.scripts.scores.board import LOSSES_FOR_DIVERGENCE, Scoreboard
from lrbench_tune.scripts.trace import Trace


class FinalScore:
    """Follows the series that the search went by, or the validation metric if a prediction ended before any score."""

    def __init__(self, folder: Path, directory: Path, tuned: ScriptProfile | None) -> None:
        self._tuned = tuned
        self._known = tuned.facts.score.series if tuned and tuned.facts and tuned.facts.score else None
        label = None
        if tuned and self._known and self._known.is_literal:
            label = Metric(self._known.label, mode=tuned.mode)
        self._board = Scoreboard(folder, directory, label, self._may_be_it)

    @property
    def has_diverged(self) -> bool:
        """Whether the losses that the script gives out have stopped being finite."""
        return len(self._board.non_finite_rounds) >= LOSSES_FOR_DIVERGENCE

    def read(self, trace: Trace, is_over: bool) -> None:
        self._board.read(trace, is_over)

    def score(self) -> tuple[str, Score] | None:
        """Return the metric's name and the run's score, or None if it has given none."""
        found = [each for each in self._board.series.values() if each.sightings]
        series = choice.most_trusted(found) if self._known and found else choice.chosen(found)
        if not (series and self._tuned):
            return None
        strand = self._known.strand if self._known else ""
        series = strands.strand(series, strand) if strand else strands.split(series).usual or series
        metric = self._tuned.goal if self._known else Metric(series.key.label, mode=customary_mode(series.key.label))
        scores = series.scores(metric)
        score = scores.get(self._tuned.score) or scores.get("mean") or scores.get("last")
        return (metric.name, score) if score else None

    def _may_be_it(self, key: SeriesKey) -> bool:
        """Return whether the key may be the score's. Any source will do, as a trial's log now arrives by the hook."""
        if self._known is None:
            return key.data == "validation"
        return key._replace(source="") == self._known._replace(source="", strand="")
