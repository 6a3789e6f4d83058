"""Follows one run of a script, to find which series is its score, and whether the rest of the run is needed."""

import math
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from lrbench_tune.errors import InputError
from lrbench_tune.metrics import TRAINING_LOSS, Metric, Mode, customary_mode, stored_metric
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.probe import REACH, patience
from lrbench_tune.results.facts import ScriptFacts, SeriesKey
from lrbench_tune.results.profile import ScriptProfile
from lrbench_tune.results.tolerance import is_about
from lrbench_tune.scripts.facts.gathering import Outputs, facts_of
from lrbench_tune.scripts.facts.groups import lay_out
from lrbench_tune.scripts.facts.length import counted_length, is_counted, length_unless_a_stream_ends
from lrbench_tune.scripts.facts.loss import loss_problem, losses_read, rl_environment
from lrbench_tune.scripts.outcomes import refusals
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.scores import choice, labels, strands
from lrbench_tune.scripts.scores.board import LOSSES_FOR_DIVERGENCE, Scoreboard
from lrbench_tune.scripts.scores.series import Series
from lrbench_tune.scripts.trace import Trace

_ROUNDS_BEFORE_GIVING_UP = 10
_OVERRUN, _OVERDUE = 3, 1.5  # times a short trial's length
_LEAST_PROBE = 15  # rounds
_REACH_WITHOUT_LOSS = 1 / 3  # of a run: how long a probe waits for a score that nothing can stand in for
_NEARLY_WHOLE = 1 / 2  # of a run: a probe that has come so far is worth more as the baseline
_LONGEST_MEASURING = 5  # times the seconds of a probe, which are a tenth of the search's
_VALIDATION = r"(?:val|vali|valid|validation|eval|dev)"
_NAMES_A_VALIDATION_SCORE = re.compile(
    rf"(?i){_VALIDATION}[ _/.-](?:loss|acc|f1|re[tw])|(?:loss|acc\w*)[ _/.-]{_VALIDATION}"
)
_MAY_EVALUATE = re.compile(
    r"(?i)(?:(?<![a-z])|(?<=\\[nrt]))(?:val|vali|valid\w*|eval\w*|dev|test\w*|held)(?![a-z])(?!\(\))"
)


class Watch:
    """Holds what a running trial has shown so far; `look` updates it. `asked` is the user's metric, if any."""

    def __init__(
        self,
        folder: Path,
        directory: Path,
        asked: Metric | None,
        trial: Trial,
        task: ScriptProfile,
        rate_table: RateTable,
    ) -> None:
        self.trial, self.task, self.rate_table, self.asked = trial, task, rate_table, asked
        self._directory, self._began = directory, time.monotonic()
        self._pinned = task.facts.score.series if task.facts and task.facts.score else None
        self._label, strand = strands.without_strand(asked)
        self._strand = self._pinned.strand if self._pinned else strand
        keeps = self._pinned._replace(strand="").__eq__ if self._pinned else None
        wanted = self._label.name if self._label else ""
        if self._pinned:
            wanted = self._pinned.label
        self.trace, self.board = Trace(folder), Scoreboard(folder, directory, self._label, keeps, wanted)
        self.rivals: list[Series] = []  # the score's label's other quantities
        self._explained: choice.ExplainedScore | None = None
        self.series: Series | None = None
        self.refusal: InputError | None = None
        self.last_round: int | None = None  # set once the run has shown all that the trial is for
        self.has_won = False
        self.longest_silence = 0.0
        self._reported = 0  # the round of the last evaluation that was handed on
        self._first_choice: SeriesKey | None = None
        self._sizes, self._last_activity = (0, 0), time.monotonic()

    @property
    def metric(self) -> Metric:
        """The metric that the trial is scored by."""
        if self.series is None and self.may_go_by_loss:
            return stored_metric(TRAINING_LOSS)
        if self.asked or self._pinned:
            return self.asked or self.task.goal
        assert self.series
        return _metric_of(self.series, self._explained.mode if self._explained else None)

    @property
    def may_go_by_loss(self) -> bool:
        """Whether the trial is of use without a score of the script's own."""
        is_short_probe = self.trial.role == "probe" and (self.trial.reach or 0) < 1
        return is_short_probe or TRAINING_LOSS in (self.trial.scored_by, self.task.metric)

    @property
    def silence(self) -> float:
        """The seconds since the script last printed, logged or updated."""
        return time.monotonic() - self._last_activity

    @property
    def has_diverged(self) -> bool:
        """Whether the run has diverged for good. One under its own rates goes on, since it must show its length."""
        if self.trial.own_schedule:
            return False
        not_finite = len(self.board.non_finite_rounds)
        if self.trial.scored_by:
            not_finite = sum(not math.isfinite(loss) for loss in self.trace.main.losses[-LOSSES_FOR_DIVERGENCE:])
        last = self.series and self.series.last
        return not_finite >= LOSSES_FOR_DIVERGENCE or bool(not_finite and last and math.isnan(last.value))

    @property
    def has_seen_enough(self) -> bool:
        """Whether the script can be ended now: it is refused, has diverged, or has shown all that is needed."""
        return bool(self.refusal) or self.last_round is not None or self.has_diverged

    def look(self, is_over: bool = False) -> None:
        """Read the run's new output, and update its score's `series`, any `refusal`, and its `last_round`."""
        self.board.read(self.trace, is_over)
        sizes = self.trace.size, self.board.output.size
        if sizes == self._sizes and not is_over:
            return
        self.longest_silence = max(self.longest_silence, self.silence)
        self._sizes, self._last_activity = sizes, time.monotonic()
        try:
            for problem in self.trace.noted("problem"):
                raise InputError(f"The script cannot be tuned. {problem}")
            self.series = self._one_strand(self._score(is_over), is_over)
            self._check_length()
        except InputError as refusal:
            self.refusal = self.refusal or refusal
        if self.last_round is not None:
            return
        if self.trial.reach:
            self.last_round = None if is_over else self._end_of_probe(self.trial.reach)
        elif self.trial.scored_by and self.rate_table.layout:
            if losses_read(self.trace) >= self.rate_table.layout.rounds:
                self.last_round = self.rate_table.layout.rounds
        elif self.series:
            self._find_last_round(self.series)

    def facts(self, is_whole_run: bool) -> ScriptFacts:
        """Return the facts about the script, as far as the run has shown them."""
        series, until = list(self.board.series.values()), self.last_round or self.board.settled - 1
        score, metric = self.series, None
        if score:
            metric = self.metric
        elif self.trial.must_end and not self.asked:
            score = choice.before_training(series)
            metric = _metric_of(score) if score else None
        reason = self._explained.reason if self._explained else ""
        outputs = Outputs(series, score, metric, until, self.board.says_it_stops_early, reason)
        seconds = time.monotonic() - self._began
        return facts_of(
            self.trace, outputs, self._directory, seconds, self.longest_silence, self.trial.seed, is_whole_run
        )

    def new_evaluations(self) -> list[tuple[int, float]]:
        """Return the step and the value of each new evaluation, once nothing more can come for that step."""
        until = min(self.board.settled - 1, self.last_round or math.inf)
        if not self.series or self.refusal or until <= self._reported:
            return []
        new = self.series.curve(until, since=self._reported)
        self._reported = max(new, default=self._reported)
        return [(self.rate_table.step_after(after), value) for after, value in new.items() if math.isfinite(value)]

    def _end_of_probe(self, reach: float) -> int | None:
        """Return the round to end at, once the probe has shown the run's length and any evaluations within reach."""
        rank, done = self.trace.main, self.board.settled - 1
        counted = counted_length(self.trace)
        length = counted.updates or self.task.steps or self._length_too_long_to_measure()
        if not rank.groups or done < _LEAST_PROBE or (length and rank.rounds > _NEARLY_WHOLE * length):
            return None
        seen = list(self.series.curve(done)) if self.series else []
        is_late = rank.times[-1] - rank.times[0] > (self.trial.seconds or math.inf)
        shows_spacing = len(seen) > 1 and seen[-1] >= _LEAST_PROBE
        if not length:
            has_evaluated = any(map(self._has_settled, _held_out(self.board.series.values())))
            has_shown_enough = is_late or (has_evaluated and is_counted(self.trace))
            return done if self.trial.must_end and has_shown_enough else None
        has_score = bool(seen) and seen[-1] >= _LEAST_PROBE  # one after the first update or two belongs to step 0
        if has_score:
            reach = min(reach, REACH)
        elif not losses_read(self.trace) or loss_problem(self.trace, self.board.series.values()):
            reach = max(reach, _REACH_WITHOUT_LOSS)
        else:
            reach *= patience(counted)
        if not (shows_spacing or is_late or done > reach * length):
            return None
        if not (self.task.steps or self.trial.must_end or lay_out(rank).is_plain):  # only its end shows its phases
            return None
        return seen[-1] if has_score else max(_LEAST_PROBE, min(done, round(reach * length)))

    def _length_too_long_to_measure(self) -> int | None:
        """Return the length at which the script leaves a stream, if a search's time would not allow a run so long."""
        rank, length = self.trace.main, length_unless_a_stream_ends(self.trace)
        if not (length and self.trial.seconds) or self.trial.must_end:
            return None
        elapsed = rank.times[-1] - rank.times[0]
        seconds_a_run = elapsed * length / rank.rounds
        is_too_long = elapsed > self.trial.seconds and seconds_a_run > _LONGEST_MEASURING * self.trial.seconds
        return length if is_too_long else None

    def _find_last_round(self, series: Series) -> None:
        """Set `last_round` once a race has met its target, or a trial that is cut short has its last score."""
        target = self.trial.target if self.trial.role == "race" else None
        steps = self.rate_table.steps
        is_cut = self.task.is_cut_short(steps)
        if target is None and not is_cut:
            return
        for after, value in series.curve(self.board.settled - 1).items():
            self.has_won = target is not None and self.metric.meets(value, target) and not series.is_noisy_reward
            is_at_the_end = self.rate_table.step_after(after) >= steps - min(1, steps // 50)
            if self.has_won or (is_cut and is_at_the_end):
                self.last_round = after
                return
        is_overdue = self.rate_table.step_after(self.board.settled) > _OVERDUE * steps + 2
        if is_cut and series.sightings and is_overdue:
            self.last_round = self.board.settled - 1  # it gives its score only when that improves

    def _check_length(self) -> None:
        layout, is_short = self.rate_table.layout, self.rate_table.steps < self.task.steps
        if layout and is_short and not self.task.is_cut_short(self.rate_table.steps):
            rounds, whole = self.trace.main.rounds, self.task.facts.layout.rounds if self.task.facts else 0
            if rounds > _OVERRUN * layout.rounds or (rounds > layout.rounds * 1.5 and is_about(rounds, whole)):
                raise refusals.ignored_length(f"over {rounds - 1:,}", layout.rounds)

    def _one_strand(self, series: Series | None, is_over: bool) -> Series | None:
        """Pick the score from all the quantities that come under its label."""
        if series is None:
            return None
        if self._strand:
            return strands.strand(series, self._strand)
        usual, self.rivals = strands.split(series)
        if self._pinned:
            return usual or series
        if usual is None and self._has_settled(series) and series.sightings[-1].after < self.board.settled:
            raise refusals.several_under_one_label(series)
        is_probing = self.trial.role == "probe" and not is_over
        if usual and is_probing and self._may_be_of_training_batches(usual):
            return None
        return usual

    def _may_be_of_training_batches(self, series: Series) -> bool:
        """Return whether these may be training batches' figures, under a label that later evaluations share."""
        names_its_data = series.key.data or labels.data_set(series.key.label)
        is_early = not names_its_data and not self.trace.events["evaluates"] and bool(_MAY_EVALUATE.search(self._code))
        return is_early and series.follows_every_update and not series.is_noisy_reward

    def _score(self, is_over: bool) -> Series | None:
        """Return the score's series, if known yet. A fault that the rest of the run cannot mend is raised at once."""
        if self.trial.scored_by:
            return None
        if self._pinned:
            return self.board.series.get(self._pinned._replace(strand=""))
        series = list(self.board.series.values())
        if self._label:
            found = choice.asked_for(self._label, series)
            if found and not self._strand and self._has_settled(found[0]) and (is_over or not self._may_report):
                refusals.check_unambiguous(found, series, is_over)
            return found[0] if found else None
        if self._first_choice:
            label, data = self._first_choice.label, self._first_choice.data
            return choice.most_trusted([each for each in series if (each.key.label, each.key.data) == (label, data)])
        return self._choose_score(series, is_over)

    def _choose_score(self, series: list[Series], is_over: bool) -> Series | None:
        """Choose the score of a script whose user named none. Once made, the choice holds for the rest of the run."""
        pair = None if choice.chosen(series) else choice.unnamed_pair(series)
        self._explained = choice.monitored(series, self.trace.events["monitors"]) or (
            pair and choice.direction_from_training(*pair)
        )
        if self._explained:
            self._first_choice = self._explained.series.key
            return self._explained.series
        if pair and len(pair[1].sightings) < choice.EVALUATIONS_FOR_A_DIRECTION:
            return None
        candidates = choice.candidates(series)
        held_out = _held_out(series)
        if is_over or any(map(self._has_settled, held_out)):
            best = choice.chosen(series, bool(rl_environment(self.trace)))
            if best and self._has_settled(best):
                self._first_choice = best.key
                return best
            if best:
                return None
        if not (is_over or self.may_go_by_loss) and self._has_shown_all(candidates, held_out):
            raise refusals.no_clear_score(series)
        return None

    def _has_shown_all(self, candidates: list[Series], held_out: list[Series]) -> bool:
        """Return whether the first evaluation is over, or there is none, so that no better score is to come."""
        evaluated_after = min((event["after"] for event in self.trace.events["evaluates"]), default=math.inf)
        has_evaluated = any(each.sightings[-1].after >= evaluated_after for each in candidates)
        if any(map(self._has_settled, held_out)) or (has_evaluated and evaluated_after < self.board.settled):
            return not self._may_validate_later(held_out)
        return bool(candidates) and self.board.settled > _ROUNDS_BEFORE_GIVING_UP and self._never_evaluates

    def _has_settled(self, series: Series) -> bool:
        """Return whether the series has a value after an update, and all output of that round has been read."""
        first = next((each for each in series.sightings if each.after), series.last)
        return bool(first and 0 < first.after < self.board.settled)

    def _may_validate_later(self, held_out: list[Series]) -> bool:
        has_validated = any(each.key.data == "validation" and labels.is_score(each.key.label) for each in held_out)
        return self._may_report or (not has_validated and bool(_NAMES_A_VALIDATION_SCORE.search(self._code)))

    @property
    def _never_evaluates(self) -> bool:
        is_own_loop = all(event["is_own_loop"] for event in self.trace.events["devices"])
        return is_own_loop and bool(self._code) and not self._may_report and not _MAY_EVALUATE.search(self._code)

    @property
    def _may_report(self) -> bool:
        return bool(self.trace.events["devices"]) and "lrbench_tune" in self._code

    @cached_property
    def _code(self) -> str:
        """The source of the user's own modules, as far as they were loaded at the first update."""
        texts = []
        for file in (file for event in self.trace.events["devices"][:1] for file in event["sources"]):
            with suppress(OSError):
                texts.append(Path(file).read_text(errors="replace"))
        return "\n".join(texts)


def _held_out(series: Iterable[Series]) -> list[Series]:
    return [
        each for each in choice.candidates(series) if each.key.data in ("validation", "test") or each.is_noisy_reward
    ]


def _metric_of(series: Series, mode: Mode | None = None) -> Metric:
    return Metric(series.key.label, mode=mode or customary_mode(series.key.label), fraction=False)
