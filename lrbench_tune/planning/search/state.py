"""A search under way. It offers candidates to the rule, and has the chosen ones trained within the budget."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from lrbench_tune.planning.ladder import HIGHEST_RATE, LOWEST_RATE, Budget
from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.search.model import Model, usual_drift
from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.planning.search.rule import next_trials
from lrbench_tune.planning.search.scores import Scores
from lrbench_tune.planning.search.space import Candidate, Choices, Space
from lrbench_tune.policies import Recipe
from lrbench_tune.policies.optimizers import OPTIMIZERS, SETTINGS, OptimizerKind
from lrbench_tune.policies.own import OWN
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.policies.recipe import recipe_of
from lrbench_tune.results.record import Record

# From an optimizer's likeliest rate
_OCTAVES_TO_TRY, _OCTAVES_TO_CHOOSE = np.arange(-1.5, 1.6, 0.5), np.arange(-1.5, 1.1, 0.25)
_OCTAVES_TO_LEAP = (-2.25, 2.25, 3)  # a full run may have to find the way by itself
_LEAST_OCTAVES_APART = 0.3  # closer rates tell nothing new
_OUTWARD = 2.5  # the factor on a rate that has no worse one beyond it
_CAUTIOUS = 0.4  # a quantile of the belief: too high a peak costs more than too low a one
_MOST_ROUNDS = 7  # each waits for the last, however many workers there are


class SearchState:
    """A search's trials, budget and model. `adapt` changes each trial before it is asked for, as a race needs."""

    def __init__(self, request: SearchRequest, adapt: Callable[[Trial], Trial] = lambda trial: trial) -> None:
        self.request, self.task, self._adapt = request, request.task, adapt
        self.space, self.scores = Space(request), Scores(request.task)
        self.budget = Budget(request.steps, overhead=request.task.overhead)
        self.asked: dict[str, Trial] = {}
        self.repeats: dict[Trial, Record] = {}
        for record in request.earlier:
            if candidate := self._candidate_of(record):
                self.scores.add(candidate, record)
        self.model = Model(request, self.space, self.scores)

    def cost(self, length: int) -> int:
        """Return what a trial of that length costs, in steps and with its start-up."""
        return length + self.task.overhead

    def explore(self, length: int, count: int, aim: int, rounds: int = _MOST_ROUNDS) -> Plan[None]:
        """Train `count` trials of that length, for the sake of the best recipe at the length `aim`.

        They come in up to `rounds` batches, after each of which the model is fitted anew.
        """
        for rounds_left in range(rounds, 0, -1):
            batch = min(count, max(2, math.ceil(count / rounds_left)))
            count -= yield from self.train(self.most_telling(length, batch, aim))

    def most_telling(self, length: int, count: int, aim: int) -> list[Candidate]:
        """Return the rule's next trials of that length, for the sake of the best recipe at the length `aim`."""
        count = min(count, int(self.budget.left // self.cost(length)))
        octaves = [*_OCTAVES_TO_TRY, *(_OCTAVES_TO_LEAP if length == aim else ())]
        is_the_only_one = length == aim and count == 1 and not self.scores.at(aim)
        offered = [self.favourite(aim)] if is_the_only_one else self._around_the_favourite(length, octaves, aim)
        if count < 1 or not (offered := self._new(offered)):
            return []
        tried = list(self.scores.records)
        if not self.scores.at(length) and self._is_open_above(aim):
            first = offered[0]
            offered = [each for each in offered if each.optimizer != first.optimizer or each.rate >= first.rate]
        if length == aim:
            contenders = [*offered, *(each for each, record in self.scores.at(aim).items() if record.trained)]
        else:
            contenders = self._around_the_favourite(aim, _OCTAVES_TO_CHOOSE, aim)
        outward = self.beyond_the_best(length, aim)[:count]
        contenders += outward if length == aim else []
        offered = self._new([*outward, *offered])
        return next_trials(self.model, offered, contenders, tried, count, len(outward), self.request.compares)

    def beyond_the_best(self, length: int, aim: int) -> list[Candidate]:
        """Return the next rates outward, if the favourite's best trial of that length has its highest or lowest rate.

        This comes before the rule, which can take a curve that is no bowl for noise.
        """
        curve = self.scores.curve(self._favourite_choices(aim)[0], length)
        best = min(curve, key=curve.__getitem__, default=None)
        if not best or max(curve.values()) - curve[best] < self.scores.noise(length):
            return []
        rates = [each.rate for each in self.scores.ended() if (each.optimizer, each.length) == (best.optimizer, length)]
        if min(rates) < best.rate < max(rates):
            return []
        factor = _OUTWARD if best.rate >= max(rates) else 1 / _OUTWARD
        likeliest = self.model.best_rate(best.optimizer, length) / best.rate
        factor = max(factor, likeliest) if factor > 1 else min(factor, likeliest)
        steps = (1, 2) if length == self.task.steps == self.scores.lengths[0] else (1,)  # without miniatures, in haste
        return self._new(self.allowed(best._replace(rate=best.rate * factor**step)) for step in steps)

    def favourite(self, length: int) -> Candidate:
        """Return the candidate that is expected to do best at that length, within the rates and choices tried."""
        choices = self._favourite_choices(length)
        best = Candidate(choices, self.model.best_rate(choices[0], length, _CAUTIOUS), length)
        trained = [c for c, record in self.scores.records.items() if c.optimizer == best.optimizer and record.metrics]
        highest = max(
            (each.rate * (length / each.length) ** usual_drift(each.length) for each in trained), default=math.inf
        )
        return self.allowed(best._replace(rate=min(best.rate, highest)))

    def best_of(self, candidates: Sequence[Candidate]) -> Candidate:
        """Return the candidate with the least expected log score."""
        return candidates[int(self.model.predict(candidates)[0].argmin())]

    def train(self, candidates: Iterable[Candidate]) -> Plan[int]:
        """Train the candidates that are new, as far as the budget goes, and return how many were trained."""
        new = self._new(candidates)
        trials = [self._adapt(self.trial(candidate)) for candidate in new]
        self.asked.update((trial.key, trial) for trial in trials)
        paid = {record.key for record in self.request.earlier}
        self.budget.left += sum(self.cost(trial.steps or 0) for trial in trials if trial.key in paid)
        records = yield from self.budget.train(trials)
        for candidate, record in zip(new, records, strict=False):
            self.scores.add(candidate, record)
        if records:
            self.model = Model(self.request, self.space, self.scores)
        return len(records)

    def repeat(self, trials: Sequence[Trial]) -> Plan[list[Record]]:
        """Train these further seeds, as far as the budget goes."""
        records = yield from self.budget.train(trials)
        self.repeats.update(zip(trials, records, strict=False))
        return records

    def trial(self, candidate: Candidate) -> Trial:
        """Return the candidate's trial, which is a miniature unless it has the full length."""
        request, length, recipe = self.request, candidate.length, self.space.recipe(candidate)
        policy, is_full = recipe.policy, length == self.task.steps
        if request.scales_own and (is_full or isinstance(policy, OWN)):
            policy = OWN(float(f"{policy.peak / (request.own_rate or 1):.3g}"))
        trial = Trial(policy, length, request.seed, recipe.optimizer_spec)
        if is_full:
            return replace(trial, target=request.target, role="race" if request.stops_at_target else "full")
        return replace(trial, eval_every=length, role="miniature", scored_by=self.task.miniature_metric)

    def allowed(self, candidate: Candidate) -> Candidate:
        """Return the candidate with its peak rounded, within the user's limits and well below any that diverged."""
        factor = self.space.peak_over_rate(candidate.choices, candidate.length)
        safe = self.model.highest_safe_peak(candidate.optimizer, candidate.length)
        peak = float(f"{min(candidate.rate * factor, safe):.2g}")
        if peak > safe:
            peak = float(f"{0.95 * safe:.2g}")
        low, high = self.request.limits.lr_range if self.request.limits else (LOWEST_RATE, HIGHEST_RATE)
        return candidate._replace(rate=min(max(peak, low), high) / factor)

    def is_new(self, candidate: Candidate) -> bool:
        """Whether nothing like it has been trained."""
        return bool(self._new([candidate]))

    def untried_kinds(self) -> list[OptimizerKind]:
        """Return the optimizers that the budget did not reach, if it reached any."""
        tried = {each.optimizer for each in self.scores.records}
        return [kind for number, kind in enumerate(self.space.kinds) if tried and number not in tried]

    def _is_open_above(self, aim: int) -> bool:
        """Whether the best rate is likely above those known: the highest did best, or only the user's is known."""
        if not self.scores.records:
            return bool(self.request.own_rate)
        curve = self.scores.curve(self._favourite_choices(aim)[0], self.scores.lengths[-1])
        return len(curve) > 1 and min(curve, key=curve.__getitem__).rate == max(each.rate for each in curve)

    def _likeliest(self, choices: Choices, length: int, octaves: float = 0) -> Candidate:
        return self.allowed(Candidate(choices, self.model.best_rate(choices[0], length) * 2 ** float(octaves), length))

    def _favourite_choices(self, length: int) -> Choices:
        tried = {each.choices: None for each, record in self.scores.records.items() if record.metrics}
        optimizers = sorted({choices[0] for choices in tried}) or range(len(self.space.kinds))
        options = [
            self.space.under(optimizer, each) for optimizer in optimizers for each in (self.space.start(0), *tried)
        ]
        return self.best_of([self._likeliest(each, length) for each in dict.fromkeys(options)]).choices

    def _around_the_favourite(self, length: int, octaves: Iterable[float], aim: int) -> list[Candidate]:
        """Under each optimizer: the favourite's other choices at a row of rates, and each of them changed in turn."""
        favourite, leader, found = self._favourite_choices(length), self._favourite_choices(aim)[0], []
        for optimizer in dict.fromkeys([leader, *range(len(self.space.kinds))]):
            choices = self.space.under(optimizer, favourite)
            row = [self._likeliest(choices, length, each) for each in octaves]
            best = self._likeliest(choices, length)
            found += [best, *row, *(self.allowed(best._replace(choices=c)) for c in self.space.variations(choices))]
        return list(dict.fromkeys(found))

    def _new(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        new: list[Candidate] = []
        for candidate in candidates:
            if not any(_are_alike(candidate, other) for other in (*self.scores.records, *new)):
                new.append(candidate)
        return new

    def _candidate_of(self, record: Record) -> Candidate | None:
        """Return the candidate for an earlier trial, if this search could have asked for that trial."""
        request, policy = self.request, record.policy
        if record.observed or record.seed != request.seed or not policy.peak or record.role == "partial":
            return None
        if record.steps > self.task.steps or record.steps < 1:
            return None
        if record.metrics and record.steps < self.task.steps and self.task.miniature_goal.name not in record.metrics:
            return None  # an earlier release scored it in another way
        name = record.optimizer.partition("(")[0]
        theirs = recipe_of(record.optimizer, policy) if name in OPTIMIZERS else Recipe(policy)
        peak = policy.peak * ((request.own_rate or 1) if isinstance(policy, OWN) and request.scales_own else 1)
        for candidate in self.space.candidates_with(name, peak, record.steps):
            trial = self.trial(candidate)
            if _is_about(recipe_of(trial.optimizer, trial.policy), theirs):
                return candidate
        return None


def _is_about(ours: Recipe, theirs: Recipe) -> bool:
    """Whether two recipes for one optimizer have the same shape, and about the same weight decay."""
    has_its_decay = math.isclose(ours.weight_decay or 0, theirs.weight_decay or 0, rel_tol=0.25)
    has_its_settings = all(getattr(ours, name) == getattr(theirs, name) for name in SETTINGS if name != "weight_decay")
    return has_its_decay and has_its_settings and with_peak(ours.policy, 1) == with_peak(theirs.policy, 1)


def _are_alike(first: Candidate, second: Candidate) -> bool:
    if (first.length, first.choices) != (second.length, second.choices):
        return False
    return abs(math.log2(first.rate / second.rate)) < _LEAST_OCTAVES_APART
