"""The rule for what to train next, in search of the best result at full length.

A miniature is a whole schedule squeezed into fewer steps. Schedules are only ever compared at their ends, because
the eventual winner is still at a high rate in mid-run.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from lrbench_tune.planning.plan import Ahead, Plan, Trial
from lrbench_tune.planning.search.lab import STEEP, Brief, Lab
from lrbench_tune.planning.search.model import PLAIN, Setting, Variant
from lrbench_tune.results.profile import Ability
from lrbench_tune.results.ranking import rank_records

_SHORT, _MEDIUM = 1 / 9, 1 / 3
_DEAREST_MINIATURE = 0.7  # of a full run
_SHARE_FOR_FINALISTS, _SHARE_WITH_CHOICES = 0.67, 0.6  # the second, when there are optimizers to tell apart
_FINALISTS_AT_ONCE = 4
_TIMESCALES, _TIMESCALES_IF_OVERFITTING = (3.0, 8.0, 1.0), (6.0, 2.0, 16.0)
_CLOSE = 3  # times the noise: an optimizer so near the leader may yet overtake it
_CONTENDERS = 3
_APART, _APART_WITHOUT_MINIATURES = 0.75, 1.3  # octaves between finalists


class BestAtFullLength:
    def __init__(self, brief: Brief) -> None:
        self._lab = lab = Lab(brief)
        self._brief, self._model, self._full = brief, lab.model, brief.task.steps
        self.ranges = lab.ranges
        self._lengths = self._miniature_lengths()
        runs = lab.budget.left / lab.cost(self._full) + 1e-9
        share = 1 if not self._lengths else _SHARE_WITH_CHOICES if len(brief.optimizers) > 1 else _SHARE_FOR_FINALISTS
        least = len(brief.optimizers) if brief.compares else 1
        self.finalist_count = max(min(least, int(runs)), int(runs * share))
        self._least_finalists = max(least, 2)

    @property
    def finalists(self) -> list[Trial]:
        return [self._lab.trial(setting, self._full) for setting in self._model.trials[self._full]]

    @property
    def ended_at_the_top(self) -> bool:
        """Whether no rate above the winner's was tried, at any length, so that the best may lie higher still."""
        if not (best := self._best_finalist()):
            return False
        tried = {
            each.rate for trials in self._model.trials.values() for each in trials if each.optimizer == best.optimizer
        }
        return min(tried) < best.rate == max(tried)

    def plan(self, beside_finalists: Sequence[Trial] = ()) -> Plan[None]:
        lab = self._lab
        for length in self._lengths:
            if length == self._lengths[0]:
                yield from lab.locate(length, self._spare * (0.6 if len(self._lengths) > 1 else 1))
                yield from self._screen_shapes(length)
            if length == self._lengths[-1]:
                yield from lab.train(self._worth_a_miniature(length), length, self._spare / lab.cost(length))
                yield from self._follow_the_edge(length)
        yield Ahead(beside_finalists)
        is_informed = any(self._model.trials[length] for length in self._lengths)
        at_once = max(_FINALISTS_AT_ONCE, self.finalist_count // 2) if is_informed else 2
        while lab.budget.left >= lab.cost(self._full):
            if repeats := self._close_calls():
                yield from lab.repeat(repeats)
            elif not (yield from lab.train(self._worth_a_full_run(), self._full, at_once)):
                return
            at_once = 2

    def _best_finalist(self) -> Setting | None:
        done = {setting: record for setting, record in self._model.trials[self._full].items() if record.trained}
        return min(done, key=lambda setting: self._model.badness(done[setting]), default=None)

    def _miniature_lengths(self) -> list[int]:
        """None is shorter than its fixed cost, so where that is large they are fewer and longer."""
        task, lab = self._brief.task, self._lab
        short, medium = (task.length_near(max(task.steps * share, task.overhead)) for share in (_SHORT, _MEDIUM))
        lengths = [short, medium] if 1.5 * lab.cost(short) <= lab.cost(medium) else [medium]
        return [length for length in lengths if lab.cost(length) <= _DEAREST_MINIATURE * lab.cost(task.steps)]

    @property
    def _spare(self) -> float:
        return self._lab.budget.left - self.finalist_count * self._lab.cost(self._full)

    def _screen_shapes(self, length: int) -> Plan[None]:
        """The database's recommendations, and as far as a large budget or a given space calls for, Optuna's."""
        if self._brief.task.takes_only_own:
            return
        lab, shapes = self._lab, self._lab.shapes
        leader = self._setting(self._leaders()[0], length, 0.5)
        room = int(self._spare / lab.cost(length) * 0.4)
        stored = [shapes.as_variant(lab.name(leader.optimizer), policy) for policy in self._brief.stored]
        settings = (Setting(leader.optimizer, rate, Variant(shape)) for shape, rate in stored)
        room -= yield from lab.train(settings, length, room)
        while room >= (1 if self._brief.limits else 8):
            count = min(room, max(4, room // 4))
            proposed = [Variant(shape) for shape in shapes.propose(count)]
            yield from lab.train((leader._replace(variant=each) for each in proposed), length, count)
            shapes.tell([self._model.effect(each) for each in proposed])
            room -= count

    def _follow_the_edge(self, length: int) -> Plan[None]:
        """If the best rate lies clearly outside those tried, finding it is worth more than the last finalist."""
        leader, lab = self._leaders()[0], self._lab
        curve = self._model.curve(leader, length)
        if len(curve) < 2 or self.finalist_count <= self._least_finalists:
            return
        for (octave, badness), (_, inner), outward in ((curve[0], curve[1], -1), (curve[-1], curve[-2], 1)):
            if badness == self._model.floor(leader, length) and inner - badness > max(STEEP, 3 * self._model.noise):
                self.finalist_count -= 1
                further = (self._beside(Setting(leader, 2**octave), length, outward * step) for step in (0.8, 1.6))
                yield from lab.train(further, length, self._spare / lab.cost(length))

    def _worth_a_miniature(self, length: int) -> Iterator[Setting]:
        """The most telling first: how the leaders' best rates move with the length, and how they compare there."""
        leader, *others = self._leaders()
        yield self._setting(leader, length, 0.65)
        yield from (self._setting(other, length, 0.5) for other in others[:1])
        yield self._beside(self._setting(leader, length, 0.65), length, -1)
        yield from (self._setting(other, length, 0.5) for other in others[1:2] if self._is_close(other))
        variants = self._promising_shapes()
        yield from (self._setting(leader, length, 0.5, each) for each in variants if self._is_better(each))
        yield self._beside(self._setting(leader, length, 0.65), length, 1)
        yield from (self._beside(self._setting(other, length, 0.5), length, -1) for other in others[:1])
        yield from (self._setting(self._decaying_leader(), length, 0.5, each) for each in self._decays())
        yield from (self._setting(leader, length, 0.5, each) for each in variants)
        for octaves in (0, -1, 1, -2):
            yield from (self._beside(self._setting(each, length, 0.5), length, octaves) for each in (leader, *others))

    def _worth_a_full_run(self) -> Iterator[Setting]:
        """The likeliest winner, and then a change in each thing that miniatures cannot settle."""
        full, (leader, *others) = self._full, self._leaders()
        shapes, decays = self._promising_shapes(), self._decays()
        shape = next(filter(self._is_better, shapes), PLAIN)
        likeliest = self._setting(leader, full, 0.45 if self.finalist_count > 1 or self._brief.own_rate else 0.3, shape)
        decaying = self._decaying_leader()
        with_decay = [self._setting(decaying, full, 0.6, shape._replace(timescale=each.timescale)) for each in decays]
        if best := self._best_finalist():
            untried = (other for other in others if self._model.lags([leader, other])[other] == math.inf)
            yield from (best._replace(optimizer=each) for each in untried if self._lab.share_rates(each, leader))
            if best.variant == PLAIN:
                for rate in self._lab.telling_rates(best.optimizer, full):
                    yield from (Setting(best.optimizer, each) for each in (rate, rate**2 / best.rate))
            likeliest = best
        yield from with_decay[: self._model.overfits]
        yield likeliest
        yield from (self._setting(other, full, 0.4) for other in others if self._brief.compares)
        yield from with_decay[: 1 + self._model.overfits]
        yield from (self._setting(other, full, 0.4) for other in others[:1] if self._is_close(other))
        apart = (_APART if self._lengths else _APART_WITHOUT_MINIATURES) * (-1 if self._model.overfits else 1)
        yield from (self._beside(likeliest, full, octaves) for octaves in (apart, -apart))
        yield from (self._setting(other, full, 0.4) for other in others)
        yield from (likeliest._replace(variant=likeliest.variant._replace(shape=each.shape)) for each in shapes)
        yield from with_decay
        for octaves in (0.5, -0.5, 1.5, -1.5, -2.5, -4):
            yield self._beside(likeliest, full, octaves)

    def _close_calls(self) -> list[Trial]:
        """Once most finalists are known: another seed for those that may be the best, the least tried first."""
        task, tried = self._brief.task, self._model.trials[self._full]
        is_time = len(tried) >= max(_FINALISTS_AT_ONCE, math.ceil(0.6 * self.finalist_count))
        if not is_time or self._brief.target is not None or not task.can(Ability.SEED):  # verify judges one run
            return []
        records = [*tried.values(), *self._lab.repeats.values()]
        ranking = [entry for entry in rank_records(records, task.goal, task.validation_size) if entry.rank]
        close = [entry for entry in ranking[:_CONTENDERS] if entry.rank == 1 or ranking[0].error is None]
        fewest = min((len(entry.records) for entry in close), default=0)
        keys = {entry.records[0].key for entry in close if len(entry.records) == fewest and len(close) > 1}
        repeats = (replace(trial, seed=trial.seed + fewest) for trial in self.finalists if trial.key in keys)
        return [trial for trial in repeats if trial not in self._lab.repeats]

    def _leaders(self) -> list[str | None]:
        return list(self._model.lags(list(self._brief.optimizers)))

    def _is_close(self, optimizer: str | None) -> bool:
        return self._model.lags(list(self._brief.optimizers))[optimizer] < _CLOSE * self._model.noise

    def _is_better(self, variant: Variant) -> bool:
        """Short runs are undertrained, which flatters shapes that hardly warm up or decay. So a lead must be clear."""
        margin = 0 if self._brief.limits else 2 * self._model.noise
        return (self._model.effect(variant) or 0) < -margin

    def _promising_shapes(self) -> list[Variant]:
        """Those that did best so far, then the strong ones that are still untried."""
        tried = {setting.variant for trials in self._model.trials.values() for setting in trials}
        effects = {each: self._model.effect(each) for each in tried if each.shape and each.timescale is None}
        good = sorted((effect, str(each.shape), each) for each, effect in effects.items() if effect is not None)
        strong = self._lab.shapes.strong(self._lab.name(self._leaders()[0]))[1:]
        ahead = [each for effect, _, each in good[:3] if effect < 0 or (self._brief.limits and effect < math.inf)]
        return list(dict.fromkeys([*ahead, *map(Variant, strong)]))

    def _decaying_leader(self) -> str | None:
        return next(filter(self._lab.can_decay, self._leaders()), self._leaders()[0])

    def _decays(self) -> list[Variant]:
        timescales = _TIMESCALES_IF_OVERFITTING if self._model.overfits else _TIMESCALES
        can_decay = self._brief.varies_decay and self._lab.can_decay(self._decaying_leader())
        return [Variant(timescale=timescale) for timescale in timescales if can_decay]

    def _setting(self, optimizer: str | None, length: int, quantile: float, variant: Variant = PLAIN) -> Setting:
        return Setting(optimizer, self._model.rate(optimizer, length, quantile), variant)

    def _beside(self, setting: Setting, length: int, octaves: float) -> Setting:
        safe = self._model.highest_safe_rate(setting.optimizer, length)
        return setting._replace(rate=min(setting.rate * 2**octaves, safe))
