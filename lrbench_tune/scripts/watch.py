"""Following one run of a script: which series is its score, and whether the rest of the run is needed."""

import math
import re
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from lrbench_tune.errors import InputError
from lrbench_tune.metrics import Metric, customary_mode
from lrbench_tune.planning.plan import Trial
from lrbench_tune.results.habits import SeriesKey, is_about
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.scripts import refusals
from lrbench_tune.scripts.course import Course
from lrbench_tune.scripts.declared import declared_length, first_loader
from lrbench_tune.scripts.scores import choice, labels
from lrbench_tune.scripts.scores.board import Scoreboard
from lrbench_tune.scripts.scores.series import Series
from lrbench_tune.scripts.trace import Trace

_LOST_LOSSES = 3  # in a row; under float16 a single one may be an overflow that the script survives
_ROUNDS_BEFORE_GIVING_UP = 10
_OVERRUN, _OVERDUE = 3, 1.5  # times a short trial's length
_LEAST_GLANCE = 15  # rounds
_RARE = 6  # evaluations in a run: with fewer, its epochs are thinned
_LEAST_EVALUATIONS = 2.9  # in a run whose epochs cannot be thinned: the first must come within a third of it
_VALIDATION = r"(?:val|vali|valid|validation|eval|dev)"
_NAMES_A_VALIDATION_SCORE = re.compile(
    rf"(?i){_VALIDATION}[ _/.-](?:loss|acc|f1|re[tw])|(?:loss|acc\w*)[ _/.-]{_VALIDATION}"
)
_MAY_EVALUATE = re.compile(r"(?i)(?<![a-z])(?:val|vali|valid\w*|eval\w*|dev|test\w*|held)(?![a-z])(?!\(\))")


class Watch:
    """`asked` is the user's metric, if they named one."""

    def __init__(
        self, folder: Path, directory: Path, asked: Metric | None, trial: Trial, task: TaskProfile, course: Course
    ) -> None:
        self.trial, self.task, self.course, self.asked = trial, task, course, asked
        self._pinned = task.habits.series if task.habits else None
        self.trace, self.board = Trace(folder), Scoreboard(folder, directory, asked, self._pinned)
        self.series: Series | None = None
        self.refusal: InputError | None = None
        self.last_round: int | None = None  # set once the run has shown all that the trial is for
        self.has_won = False
        self.longest_silence = 0.0
        self._reported = 0  # the round of the last evaluation that was handed on
        self._first_choice: SeriesKey | None = None
        self._sizes, self._last_sign = (0, 0), time.monotonic()

    @property
    def metric(self) -> Metric:
        if self.asked or self._pinned:
            return self.asked or self.task.goal
        assert self.series
        return Metric(self.series.key.label, mode=customary_mode(self.series.key.label), fraction=False)

    @property
    def is_a_glance(self) -> bool:
        """Whether it is a run under the script's own rates that is only to show its first evaluation."""
        trial, task = self.trial, self.task
        is_probe = bool(trial.own_schedule) and trial.role == "miniature" and not task.habits
        return is_probe and (trial.until is not None or not task.takes_a_length)

    @property
    def silence(self) -> float:
        """Seconds since it last printed, logged or updated."""
        return time.monotonic() - self._last_sign

    @property
    def is_lost(self) -> bool:
        """Whether it has diverged for good. A run under its own rates goes on, since it must show its length."""
        lost, last = len(self.board.lost_rounds), self.series and self.series.last
        return not self.trial.own_schedule and (lost >= _LOST_LOSSES or bool(lost and last and math.isnan(last.value)))

    @property
    def has_seen_enough(self) -> bool:
        return bool(self.refusal) or self.last_round is not None or self.is_lost

    def look(self, is_over: bool = False) -> None:
        self.board.read(self.trace, is_over)
        sizes = self.trace.size, self.board.output_size
        if sizes == self._sizes and not is_over:
            return
        self.longest_silence = max(self.longest_silence, self.silence)
        self._sizes, self._last_sign = sizes, time.monotonic()
        try:
            for problem in self.trace.noted("problem"):
                raise InputError(f"The script cannot be tuned. {problem}")
            self.series = self._score(is_over)
            self._check_length()
        except InputError as refusal:
            self.refusal = self.refusal or refusal
        if self.is_a_glance and self.last_round is None and not is_over:
            self._end_glance()
        elif self.series and self.last_round is None:
            self._find_last_round(self.series)

    def new_evaluations(self) -> list[tuple[int, float]]:
        """Each one's step and value, once nothing more can come for that step."""
        until = min(self.board.settled - 1, self.last_round or math.inf)
        if not self.series or self.refusal or until <= self._reported:
            return []
        new = self.series.curve(until, since=self._reported)
        self._reported = max(new, default=self._reported)
        return [(self.course.step_after(after), value) for after, value in new.items() if math.isfinite(value)]

    def _end_glance(self) -> None:
        """At its first evaluation that shows their spacing, or once that is plainly too far off to wait for."""
        rounds, seen = self.trace.main.rounds, list(self.series.curve(self.board.settled - 1)) if self.series else []
        declared = declared_length(self.trace, 0)
        length = self.task.steps or (declared.rounds if declared else math.inf)
        loader = None if self.task.takes_a_length else first_loader(self.trace, length)
        is_thinned = loader is not None and not 0 < loader.batches * _RARE <= length and length < math.inf
        if not is_thinned:
            patience = length / _LEAST_EVALUATIONS
        else:
            patience = _LEAST_GLANCE if loader and loader.batches else length / _RARE
        if seen and seen[-1] >= _LEAST_GLANCE:
            self.last_round = seen[-1]
        elif rounds > patience:
            self.last_round = rounds

    def _find_last_round(self, series: Series) -> None:
        target = self.trial.target if self.trial.role == "race" else None
        is_cut = self.task.is_cut_short(self.course.steps)
        if target is None and not is_cut:
            return
        for after, value in series.curve(self.board.settled - 1).items():
            self.has_won = target is not None and self.metric.meets(value, target) and not series.is_noisy_reward
            step = self.course.step_after(after)
            if self.has_won or (is_cut and step >= self.course.steps - min(1, self.course.steps // 50)):
                self.last_round = after
                return
        if (
            is_cut
            and series.sightings
            and self.course.step_after(self.board.settled) > _OVERDUE * self.course.steps + 2
        ):
            self.last_round = self.board.settled - 1  # it gives its score only when that improves

    def _check_length(self) -> None:
        layout, is_short = self.course.layout, self.course.steps < self.task.steps
        if layout and is_short and not self.task.is_cut_short(self.course.steps):
            rounds, whole = self.trace.main.rounds, self.task.habits.layout.rounds if self.task.habits else 0
            if rounds > _OVERRUN * layout.rounds or (rounds > layout.rounds * 1.5 and is_about(rounds, whole)):
                raise refusals.ignored_length(f"over {rounds - 1:,}", layout.rounds)

    def _score(self, is_over: bool) -> Series | None:
        """A fault that the rest of the run could not mend is raised at once."""
        if self._pinned:
            return self.board.series.get(self._pinned)
        series = list(self.board.series.values())
        if self.asked:
            found = choice.asked_for(self.asked, series)
            if found and self._has_settled(found[0]) and (is_over or not self._may_report):
                refusals.check_unambiguous(found, series, is_over)
            return found[0] if found else None
        if self._first_choice:
            label, data = self._first_choice.label, self._first_choice.data
            return choice.most_trusted([each for each in series if (each.key.label, each.key.data) == (label, data)])
        candidates = choice.candidates(series)
        held_out = [each for each in candidates if each.key.data in ("validation", "test") or each.is_noisy_reward]
        if is_over or any(map(self._has_settled, held_out)):
            best = choice.chosen(series)
            if best and self._has_settled(best):
                self._first_choice = best.key
                return best
            if not best and not is_over and not self._may_validate_later(held_out):
                raise refusals.no_clear_score(series)
        elif candidates and self.board.settled > _ROUNDS_BEFORE_GIVING_UP and self._never_evaluates:
            raise refusals.no_clear_score(series)
        return None

    def _has_settled(self, series: Series) -> bool:
        first = next((each for each in series.sightings if each.after), series.last)
        return bool(first and 0 < first.after < self.board.settled)

    def _may_validate_later(self, held_out: list[Series]) -> bool:
        has_validated = any(each.key.data == "validation" and labels.is_score(each.key.label) for each in held_out)
        return self._may_report or (not has_validated and bool(_NAMES_A_VALIDATION_SCORE.search(self._code)))

    @property
    def _never_evaluates(self) -> bool:
        is_own_loop = all(event["is_own_loop"] for event in self.trace.events["optimizer"])
        return is_own_loop and bool(self._code) and not self._may_report and not _MAY_EVALUATE.search(self._code)

    @property
    def _may_report(self) -> bool:
        return bool(self.trace.events["optimizer"]) and "lrbench_tune" in self._code

    @cached_property
    def _code(self) -> str:
        """The user's own modules, as far as they were loaded at the first update."""
        texts = []
        for file in (file for event in self.trace.events["optimizer"][:1] for file in event["sources"]):
            with suppress(OSError):
                texts.append(Path(file).read_text(errors="replace"))
        return "\n".join(texts)
