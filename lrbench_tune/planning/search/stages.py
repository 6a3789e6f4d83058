"""What to train next, in search of the best result at full length. Three stages serve every budget.

1. *Climb.* In the shortest miniatures, each optimizer's peak moves until the best has a worse one on each side.
2. *Lengthen.* The leaders are trained in miniatures three times as long, which shows how the best peak moves.
3. *Finals.* The model's favourite is trained in full, and then a change in each thing that miniatures cannot settle.

A prediction leaves out the third, and a budget with no room for miniatures the first two. A miniature is a whole
schedule squeezed into fewer steps: in mid-run, the eventual winner is still at a high rate, and behind.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from lrbench_tune.planning.plan import Ahead, Plan, Trial
from lrbench_tune.planning.search import climbing, numbers
from lrbench_tune.planning.search.model import PLAIN, Candidate, OptimizerChoice, Variant
from lrbench_tune.planning.search.split import split
from lrbench_tune.planning.search.state import SearchRequest, SearchState
from lrbench_tune.results.profile import Ability
from lrbench_tune.results.ranking import rank_records

_MILD_DECAY = Variant(timescale=numbers.TIMESCALES[0])  # a stronger one would swamp a miniature


class Stages:
    def __init__(self, request: SearchRequest) -> None:
        self.state = SearchState(request)
        self._request, self._model, self._full = request, self.state.model, request.task.steps
        self.split = split(request)

    def plan(self, beside_finalists: Sequence[Trial] = ()) -> Plan[None]:
        for number, (length, share) in enumerate(self.split.rungs):
            count = math.floor(self._spare * share / self.state.cost(length) + 1e-9)
            if number == 0:
                yield from self._climb(length, count)
            else:
                yield from self._lengthen(length, count)
        yield Ahead(beside_finalists)
        yield from self._finals()

    @property
    def finalists(self) -> list[Trial]:
        return [self.state.trial(candidate, self._full) for candidate in self._model.trials[self._full]]

    def favourite(self) -> Candidate:
        """What the miniatures say will do best in a full run."""
        shape = next(filter(self._is_clearly_better, self._promising_shapes()), PLAIN)
        quantile = numbers.CAUTIOUS if self.split.rungs and self.split.finalists <= 1 else numbers.LIKELY
        plain = self._likeliest(self._leaders()[0], self._full, quantile)._replace(variant=shape)
        margin = numbers.HARM_OF_A_CURE if self._epochs_by_heart else -numbers.CLEAR * self._model.noise(self._longest)
        effect = self._model.effect(_MILD_DECAY)
        if effect is None or effect >= margin or not self.state.can_decay(plain.optimizer):
            return plain
        return self._with_decay(plain, self._decays()[0] if self._epochs_by_heart else _MILD_DECAY)

    def choice(self) -> Candidate:
        return self._best_finalist() or self.favourite()

    def open_side(self, own_rates: Sequence[float]) -> str | None:
        """Whether the choice is the highest or the lowest rate that was tried, at any length."""
        best = self.choice()
        tried = [
            each.rate for trials in self._model.trials.values() for each in trials if each.optimizer == best.optimizer
        ]
        if len(set(tried)) < 2:
            return None
        if not self._best_finalist():  # a prediction lies below its best miniature, by design
            curve = self._model.curve(best.optimizer, self._longest)
            best = best._replace(rate=float(f"{2 ** min(curve, key=lambda point: point[1])[0]:.3g}")) if curve else best
        if best.rate >= max([*tried, *own_rates]):
            return "highest"
        return "lowest" if best.rate <= min([*tried, *own_rates]) else None

    def _climb(self, length: int, count: int) -> Plan[None]:
        state, before = self.state, self.state.budget.left
        room = 1 + max(0, count - numbers.TRIALS_TO_CLIMB) // numbers.TRIALS_TO_FOLLOW
        optimizers = self._request.optimizers if self._request.compares else state.by_promise()[:room]
        yield from climbing.climb(state, optimizers, length, count)
        if self._request.reserve and not climbing.is_bracketed(state, self._leaders()[0]):
            ordinary, state.budget.left = state.budget.left, self._request.reserve
            yield from climbing.climb(state, self._leaders()[:1], length, math.inf)
            state.budget.left = ordinary
        left = count - round((before - state.budget.left) / state.cost(length))
        needed = len(self._request.stored) + (numbers.TRIALS_TO_CLIMB if self._request.limits else 0)
        affordable = int(self._spare / state.cost(length) * numbers.SHARE_FOR_SHAPES)
        yield from self._screen_shapes(length, min(max(left, needed), affordable))
        if len(self.split.rungs) == 1:
            yield from self._lengthen(length, math.floor(self._spare / state.cost(length) + 1e-9))

    def _screen_shapes(self, length: int, count: int) -> Plan[None]:
        """The database's recommendations, and as far as a large budget or a given space calls for, Optuna's."""
        if self.state.shapes.kept:
            return
        state, shapes, leader = self.state, self.state.shapes, self._likeliest(self._leaders()[0], length)
        theirs = self._request.optimizers[0]  # for which the database was asked
        stored = [shapes.as_variant(state.kind(theirs), policy) for policy in self._request.stored]
        candidates = (Candidate(theirs, rate, Variant(shape)) for shape, rate in stored)
        count -= yield from state.train(candidates, length, count)
        while count >= (1 if self._request.limits else numbers.LEAST_DRAWN_SHAPES):
            proposed = [Variant(shape) for shape in shapes.propose(min(count, max(4, count // 4)))]
            yield from state.train((leader._replace(variant=each) for each in proposed), length)
            shapes.tell([self._model.effect(each) for each in proposed])
            count -= len(proposed)

    def _lengthen(self, length: int, count: int) -> Plan[None]:
        """The last trial waits for the others, so that it can go where they lead."""
        count -= yield from self.state.train(self._worth_a_miniature(length), length, max(count - 1, min(count, 2)))
        yield from self.state.train(self._worth_a_miniature(length), length, count)

    def _worth_a_miniature(self, length: int) -> Iterator[Candidate]:
        """The most telling first."""
        leader, *others = self._leaders()
        others = [each for each in others if self._model.has_tried(each)]
        likeliest, is_last = self._likeliest(leader, length), length == self.split.rungs[-1].length
        shapes, factor = self._promising_shapes(), numbers.REFINING_FACTOR

        def outward(optimizer: OptimizerChoice) -> list[Candidate]:
            rates = climbing.outward_rates(self.state, optimizer, length, factor)
            return [self._scaled(Candidate(optimizer, rate), length, 1) for rate in rates]

        # The leader's peak, the runner-up, and a weight decay.
        if self._model.curve(leader, length):
            yield from outward(leader)
        else:
            yield from (self._scaled(likeliest, length, factor**power) for power in (0.5, -0.5))
        new_here = [each for each in others if not self._model.curve(each, length)]
        yield from (self._likeliest(each, length) for each in others[:1] if each in new_here)
        if is_last and self._decays() and self.state.can_decay(leader) and self._model.effect(_MILD_DECAY) is None:
            yield likeliest._replace(variant=_MILD_DECAY)
        # What did well at a shorter length.
        yield from (likeliest._replace(variant=each) for each in shapes if self._is_clearly_better(each))
        yield from (self._likeliest(each, length) for each in new_here if self._is_close(each))
        for runner_up in others[:1]:
            yield from outward(runner_up)
        # With budget to spare: untried shapes, and further rates.
        yield from (likeliest._replace(variant=each) for each in shapes if is_last and self._model.effect(each) is None)
        for power, each in itertools.product((0, -1, 1, -2), (leader, *others)):
            yield self._scaled(self._likeliest(each, length), length, factor**power)

    def _finals(self) -> Plan[None]:
        """Without miniatures to go by, they are trained two at a time, each pair where the last one leads."""
        state = self.state
        is_informed = self._longest < self._full and climbing.is_bracketed(state, self._leaders()[0])
        at_once = max(numbers.FINALISTS_AT_ONCE, self.split.finalists // 2) if is_informed else 2
        while self.split.finalists and state.budget.left >= state.cost(self._full):
            if repeats := self._close_calls():
                yield from state.repeat(repeats)
            elif not (yield from state.train(self._worth_a_full_run(is_informed), self._full, at_once)):
                return
            at_once = 2

    def _worth_a_full_run(self, is_informed: bool) -> Iterator[Candidate]:
        """The most telling first. They vary the centre: the best finalist so far, or else the favourite."""
        best, factor = self._best_finalist(), numbers.REFINING_FACTOR if is_informed else numbers.CLIMB_FACTOR
        centre = best or self.favourite()
        yield centre
        if self._request.compares:
            yield from self._rivals()
        if best:
            yield from self._beyond(best, factor)
        yield from self._changes_to(centre, factor, is_near_the_best=is_informed or bool(best))

    def _beyond(self, best: Candidate, factor: float) -> Iterator[Candidate]:
        """Its rate under an optimizer that is still untried; then one step and two on each side that is open."""
        leader, *others = self._leaders()
        untried = [each for each in others if not self._model.has_tried(each) and self.state.share_rates(each, leader)]
        yield from (best._replace(optimizer=each) for each in untried[:1])
        outward = climbing.outward_rates(self.state, best.optimizer, self._full, factor)
        yield from (self._scaled(best, self._full, rate / best.rate) for rate in outward)
        for rate in outward:
            yield self._scaled(best, self._full, rate / best.rate * (factor if rate > best.rate else 1 / factor))

    def _changes_to(self, centre: Candidate, factor: float, is_near_the_best: bool) -> list[Candidate]:
        """One thing at a time. Where the model overfits, weight decay and lower rates come sooner."""
        overfits = self._epochs_by_heart or self._model.overfits
        is_harmless = (self._model.effect(_MILD_DECAY) or 0) < numbers.CLOSE * self._model.noise(self._longest)
        rivals, decays = self._rivals(), self._other_decays(centre)
        likely_decays = decays[:2] if is_near_the_best and (overfits or is_harmless) else []
        close_rival = [each for each in rivals[:1] if is_near_the_best and self._is_close(each.optimizer)]
        shapes = [centre._replace(variant=centre.variant._replace(shape=v.shape)) for v in self._promising_shapes()]

        def rates(*powers: float) -> list[Candidate]:
            return [self._scaled(centre, self._full, factor**power) for power in powers]

        if overfits:
            likely = [*likely_decays[:1], *close_rival, *likely_decays[1:], *rates(-1, 1)]
        else:
            own_decay = self._with_decay(centre, PLAIN)
            likely = [own_decay, *likely_decays[:1], *close_rival, *rates(1, -1), *likely_decays[1:]]
        long_shots = [*rivals[:1], *shapes[:1], *rates(-numbers.FAR_POWER if overfits else numbers.FAR_POWER)]
        return [*likely, *long_shots, *rivals, *shapes, *decays, *rates(*numbers.SPARE_POWERS)]

    def _rivals(self) -> list[Candidate]:
        """The other optimizers at their likeliest rates. A model that can learn its examples by heart needs decay."""
        rivals = [self._likeliest(each, self._full) for each in self._leaders()[1:]]
        if not (self._epochs_by_heart and self._decays()):
            return rivals
        decay = self._decays()[0]
        return [self._with_decay(each, decay) if self.state.can_decay(each.optimizer) else each for each in rivals]

    def _other_decays(self, centre: Candidate) -> list[Candidate]:
        """Under the centre's optimizer, or if that has no timescale, under the best one that has."""
        base = self._with_decay(centre, PLAIN)
        if not self.state.can_decay(base.optimizer):
            base = self._likeliest(self._decaying_leader(), self._full)
        return [self._with_decay(base, each) for each in self._decays() if each.timescale != centre.variant.timescale]

    def _close_calls(self) -> list[Trial]:
        """Once most finalists are known: another seed for those that may be the best, the least tried first."""
        task, tried = self._request.task, self._model.trials[self._full]
        least = max(numbers.FINALISTS_AT_ONCE, math.ceil(numbers.SHARE_BEFORE_REPEATS * self.split.finalists))
        if (
            len(tried) < least or self._request.target is not None or not task.can(Ability.SEED)
        ):  # verify judges one run
            return []
        records = [*tried.values(), *self.state.repeats.values()]
        ranking = [entry for entry in rank_records(records, task.goal, task.validation_size) if entry.rank]
        close = [entry for entry in ranking[: numbers.CONTENDERS] if entry.rank == 1 or ranking[0].error is None]
        fewest = min((len(entry.records) for entry in close), default=0)
        keys = {entry.records[0].key for entry in close if len(entry.records) == fewest and len(close) > 1}
        repeats = (replace(trial, seed=trial.seed + fewest) for trial in self.finalists if trial.key in keys)
        return [trial for trial in repeats if trial not in self.state.repeats]

    @property
    def _spare(self) -> float:
        """The steps that miniatures may still take."""
        to_come = max(0, self.split.finalists - len(self._model.trials[self._full]))
        return self.state.budget.left - to_come * self.state.cost(self._full)

    @property
    def _longest(self) -> int:
        """Of the miniatures so far, or else the full length."""
        lengths = (length for length, trials in self._model.trials.items() if trials and length < self._full)
        return max(lengths, default=self._full)

    @property
    def _epochs_by_heart(self) -> float:
        """The epochs of a full run, if those let the model learn its examples by heart, and else 0."""
        task = self._request.task
        if not (task.steps_per_epoch and task.batch_size and task.parameters):
            return 0
        epochs, examples = task.steps / task.steps_per_epoch, task.steps_per_epoch * task.batch_size
        is_large = task.parameters > numbers.PARAMETERS_TO_OVERFIT * examples
        return epochs if is_large and epochs >= numbers.EPOCHS_TO_OVERFIT else 0

    def _best_finalist(self) -> Candidate | None:
        done = {candidate: record for candidate, record in self._model.trials[self._full].items() if record.trained}
        return min(done, key=lambda candidate: self._model.badness(done[candidate]), default=None)

    def _leaders(self) -> list[OptimizerChoice]:
        return list(self._model.lags(list(self._request.optimizers)))

    def _decaying_leader(self) -> OptimizerChoice:
        return next(filter(self.state.can_decay, self._leaders()), self._leaders()[0])

    def _is_close(self, optimizer: OptimizerChoice) -> bool:
        lag = self._model.lags(list(self._request.optimizers))[optimizer]
        return lag < numbers.CLOSE * self._model.noise(self._longest)

    def _is_clearly_better(self, variant: Variant) -> bool:
        margin = 0 if self._request.limits else numbers.CLEAR * self._model.noise(self._longest)
        return (self._model.effect(variant) or 0) < -margin

    def _promising_shapes(self) -> list[Variant]:
        """Those that did best so far, then the strong ones that are still untried."""
        tried = {candidate.variant for trials in self._model.trials.values() for candidate in trials}
        effects = {each: self._model.effect(each) for each in tried if each.shape and each.timescale is None}
        good = sorted((effect, str(each.shape), each) for each, effect in effects.items() if effect is not None)
        strong = self.state.shapes.strong(self.state.kind(self._leaders()[0]))[1:]
        ahead = [each for effect, _, each in good[:3] if effect < 0 or (self._request.limits and effect < math.inf)]
        return list(dict.fromkeys([*ahead, *map(Variant, strong)]))

    def _decays(self) -> list[Variant]:
        if not (self._request.varies_decay and self.state.can_decay(self._decaying_leader())):
            return []
        timescales = numbers.TIMESCALES_IF_OVERFITTING if self._model.overfits else numbers.TIMESCALES
        if epochs := self._epochs_by_heart:
            likeliest = min(
                max(numbers.TIMESCALES[0], epochs // numbers.EPOCHS_IN_A_TIMESCALE), numbers.HIGHEST_TIMESCALE
            )
            timescales = (likeliest, likeliest * 3 if likeliest < 4 else likeliest / 3, 2 * likeliest)
        return [Variant(timescale=timescale) for timescale in timescales]

    def _with_decay(self, candidate: Candidate, decay: Variant) -> Candidate:
        before, after = (1 + (each.timescale or 0) for each in (candidate.variant, decay))
        decayed = candidate._replace(variant=candidate.variant._replace(timescale=decay.timescale))
        return self._scaled(decayed, self._full, (after / before) ** numbers.PEAK_WITH_DECAY)

    def _likeliest(self, optimizer: OptimizerChoice, length: int, quantile: float = numbers.LIKELY) -> Candidate:
        return Candidate(optimizer, self._model.rate(optimizer, length, quantile))

    def _scaled(self, candidate: Candidate, length: int, factor: float) -> Candidate:
        return candidate._replace(
            rate=min(candidate.rate * factor, self._model.highest_safe_rate(candidate.optimizer, length))
        )
