"""Turning candidates into trials, training them within the budget, and finding each optimizer's best rate."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from lrbench_tune.planning.ladder import HIGHEST_RATE, LOWEST_RATE, Budget
from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.rate_range import find_range, usual_rate
from lrbench_tune.planning.search import numbers
from lrbench_tune.planning.search.levers import BY_PROMISE, WITH_ADAMS_RATES, WITH_MOMENTUM, WITH_TIMESCALE
from lrbench_tune.planning.search.model import Candidate, Model
from lrbench_tune.planning.search.peak import Hint
from lrbench_tune.planning.search.shapes import Limits, Shapes
from lrbench_tune.policies import Policy, Recipe
from lrbench_tune.policies.recipe import kind_of
from lrbench_tune.results.findings import LRRange
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record


@dataclass(frozen=True)
class SearchRequest:
    """What a search is asked for. `steps` is its budget, which each trial's overhead counts against too."""

    task: TaskProfile
    steps: float
    seed: int = 0
    optimizers: Sequence[str | None] = (None,)
    varies_decay: bool = False
    compares: bool = False  # whether each of the optimizers must reach a full run
    limits: Limits | None = None
    stored: Sequence[Policy] = ()
    target: float | None = None
    stops_at_target: bool = False
    own_rate: float | None = None
    earlier: Sequence[Record] = ()  # trials that have been paid for, and that it can learn from
    near: Recipe | None = None  # what did best for a neighbouring setting
    predicts: bool = False  # whether nothing is to be trained in full


class SearchState:
    def __init__(self, request: SearchRequest, adapt: Callable[[Trial], Trial] = lambda trial: trial) -> None:
        self.request, self.task, self._adapt = request, request.task, adapt
        self.model, self.budget = Model(request.task), Budget(request.steps, overhead=request.task.overhead)
        self.shapes = Shapes(request.task.steps, request.limits, request.seed, request.task.takes_only_own)
        self.asked: dict[str, Trial] = {}
        self.repeats: dict[Trial, Record] = {}
        self.ranges: list[LRRange] = []
        for optimizer in request.optimizers:
            rate = request.own_rate if self.share_rates(optimizer, None) else None
            start = (rate or usual_rate(self.name(optimizer))) * numbers.PEAK_OVER_OWN_RATE
            octaves = numbers.OCTAVES_AROUND_OWN_RATE if rate else numbers.OCTAVES_AROUND_USUAL_RATE
            self.model.hints[optimizer] = Hint(start, request.task.steps, octaves)
        for optimizer in request.optimizers if request.near else ():
            if request.near and self.share_rates(optimizer, request.near.optimizer):
                self.model.hints[optimizer] = Hint(
                    request.near.policy.peak, request.task.steps, numbers.OCTAVES_AROUND_ADAMS
                )
        for record in request.earlier:
            if candidate := self._candidate_of(record):
                self.model.add(candidate, record.steps, record)

    def name(self, optimizer: str | None) -> str:
        return kind_of(optimizer or self.task.optimizer)

    def can_decay(self, optimizer: str | None) -> bool:
        return self.name(optimizer) in WITH_TIMESCALE

    def cost(self, length: int) -> int:
        return length + self.task.overhead

    def trial(self, candidate: Candidate, length: int) -> Trial:
        """A miniature, unless it has the full length."""
        name, full = self.name(candidate.optimizer), self.task.steps
        policy = self.shapes.policy(name, candidate.variant.shape, candidate.rate).rescaled(full, length)
        optimizer = candidate.optimizer
        if candidate.variant.timescale is not None:
            decay = candidate.variant.timescale / (policy.peak * length * (10 if name in WITH_MOMENTUM else 1))
            optimizer = Recipe(policy, name, float(f"{decay:.2g}")).optimizer_text
        if length == full:
            return Trial(
                policy,
                length,
                self.request.seed,
                optimizer,
                target=self.request.target,
                role="race" if self.request.stops_at_target else "full",
            )
        return Trial(policy, length, self.request.seed, optimizer, eval_every=length, role="miniature")

    def train(self, candidates: Iterable[Candidate], length: int, most: float = math.inf) -> Plan[int]:
        """The first `most` that are new, as far as the budget goes. Returns how many those were."""
        new: list[Candidate] = []
        for candidate in candidates:
            if len(new) + 1 > min(most, self.budget.left / self.cost(length)):
                break
            if self.is_new(candidate, length, new):
                new.append(self.allowed(candidate, length))
        trials = [self._adapt(self.trial(candidate, length)) for candidate in new]
        self.asked.update((trial.key, trial) for trial in trials)
        records = yield from self.budget.train(trials)
        for candidate, record in zip(new, records, strict=True):
            self.model.add(candidate, length, record)
        return len(new)

    def is_new(self, candidate: Candidate, length: int, pending: Iterable[Candidate] = ()) -> bool:
        return not any(
            _are_alike(self.allowed(candidate, length), other) for other in (*self.model.trials[length], *pending)
        )

    def repeat(self, trials: Sequence[Trial]) -> Plan[list[Record]]:
        records = yield from self.budget.train(trials)
        self.repeats.update(zip(trials, records, strict=False))
        return records

    def climb(
        self, optimizers: Sequence[str | None], length: int, count: float, factor: float = numbers.CLIMB_FACTOR
    ) -> Plan[None]:
        """Move each optimizer's peak until the best has a worse one on each side, in at most `count` trials.

        Of those that have about the same rates, the first shows the others where to begin.
        """
        pilots = {self._family(each): each for each in reversed(optimizers)}
        waiting = [each for each in optimizers if each not in pilots.values()]
        for number in range(numbers.MOST_CLIMBING_ROUNDS):
            for follower in list(waiting):
                pilot = pilots[self._family(follower)]
                if number > 2 or self.is_bracketed(pilot):
                    self._follow(follower, pilot, length)
                    waiting.remove(follower)
            active = [each for each in self.model.lags(list(optimizers)) if each not in waiting]
            active.sort(key=lambda each: bool(self.model.curve(each, length)))  # none is left untried for long
            rates = ([Candidate(each, rate) for rate in self._climbing_rates(each, length, factor)] for each in active)
            count -= yield from self.train(filter(None, itertools.chain(*itertools.zip_longest(*rates))), length, count)

    def _follow(self, follower: str | None, pilot: str | None, length: int) -> None:
        over_adams = [numbers.PEAK_OVER_ADAMS.get(self.name(each), 1) for each in (follower, pilot)]
        rate = self.model.belief(pilot, length).rate(numbers.LIKELY) * over_adams[0] / over_adams[1]
        self.model.hints[follower] = Hint(rate, length, numbers.OCTAVES_AROUND_ADAMS)

    def _climbing_rates(self, optimizer: str | None, length: int, factor: float) -> list[float]:
        if curve := self.model.curve(optimizer, length):
            lowest, own = 2 ** curve[0][0], self.request.own_rate if self.share_rates(optimizer, None) else None
            is_high = own and lowest > max(factor * own, usual_rate(self.name(optimizer)))
            may_have_collapsed = is_high and self._is_flat(optimizer, length)
            return [lowest / factor] if may_have_collapsed else self.outward_rates(optimizer, length, factor)[:1]
        middle = self.model.belief(optimizer, length).rate(numbers.LIKELY)
        if self.model.range_test and not any(self.model.trials.values()):
            return [middle, middle * factor]  # so short a run bears a higher rate
        if any(self.model.trials.values()) or self.request.near:
            return [middle / factor**0.5, middle * factor**0.5]
        return [middle, middle * factor if self.request.own_rate else middle / factor]

    def _is_flat(self, optimizer: str | None, length: int) -> bool:
        badness = [each for _, each in self.model.curve(optimizer, length)]
        return max(badness) - min(badness) < self.model.noise(length)

    def outward_rates(self, optimizer: str | None, length: int, factor: float) -> list[float]:
        """Beyond the best rate, on each side on which no worse one is known. A long, steep way is gone faster."""
        curve, floor = self.model.curve(optimizer, length), self.model.floor(optimizer, length)
        badness = sorted(each for _, each in curve)
        if curve and self._is_flat(optimizer, length) and 2 ** curve[-1][0] < usual_rate(self.name(optimizer)):
            return [2 ** curve[-1][0] * factor**2]  # too low to learn anything
        if not curve or (len(curve) > 2 and self._is_flat(optimizer, length)):
            return []
        if floor == math.inf or (len(curve) > 2 and badness[1] - floor > numbers.STEEP):
            factor *= factor**0.5
        (lowest, at_lowest), (highest, at_highest) = curve[0], curve[-1]
        below, above = [2**lowest / factor] if at_lowest == floor else [], [2**highest * factor]
        return below + (above if at_highest == floor < math.inf else [])

    def is_bracketed(self, optimizer: str | None) -> bool:
        curves = ((length, self.model.curve(optimizer, length)) for length in list(self.model.trials))
        return any(len(curve) > 2 and not self.outward_rates(optimizer, length, 2) for length, curve in curves)

    def by_promise(self) -> list[str | None]:
        """For a budget that cannot try them all."""
        rank = {name: number for number, name in enumerate(BY_PROMISE)}
        return sorted(self.request.optimizers, key=lambda each: rank.get(each, rank[None]))

    def range_test(self, length: int, allowance: float) -> Plan[None]:
        """Fixed rates over a wide range, in runs so short that it pays only where a trial starts at little cost."""
        optimizer, steps = self.request.optimizers[0], self.task.length_near(length / numbers.RUNG_FACTOR)
        price = numbers.RANGE_TEST_RATES * self.cost(steps)
        if steps < length and price <= allowance / 2 and self.task.overhead < steps and not self.task.takes_only_own:
            budget = Budget(min(allowance / 2, 2 * price), self.budget)
            if found := (yield from find_range(self.task, optimizer, self.request.seed, steps, budget)):
                self.ranges.append(found)
                self.model.range_test = found
                rate = found.best * numbers.PEAK_OVER_FIXED_RATE
                self.model.hints[optimizer] = Hint(rate, length, numbers.OCTAVES_AROUND_ADAMS)

    def _candidate_of(self, record: Record) -> Candidate | None:
        """Of a trial that this state did not ask for, if it has the plain shape and the task's own decay."""
        optimizer = None if record.optimizer == self.task.optimizer else record.optimizer
        candidate = Candidate(optimizer, record.policy.peak)
        if (
            record.observed
            or optimizer not in self.request.optimizers
            or record.seed != self.request.seed
            or not candidate.rate
        ):
            return None
        return candidate if self.trial(candidate, record.steps).policy == record.policy else None

    def share_rates(self, first: str | None, second: str | None) -> bool:
        return self._family(first) == self._family(second)

    def _family(self, optimizer: str | None) -> str:
        return "adam" if self.name(optimizer) in WITH_ADAMS_RATES else self.name(optimizer)

    def allowed(self, candidate: Candidate, length: int) -> Candidate:
        rate = candidate.rate
        if candidate.variant.shape:  # at the same mean rate, its peak may be nearer to a cliff
            peak = self.shapes.policy(self.name(candidate.optimizer), candidate.variant.shape, rate).peak
            rate *= min(1, self.model.highest_safe_rate(candidate.optimizer, length) / peak)
        low, high = self.request.limits.lr_range if self.request.limits else (LOWEST_RATE, HIGHEST_RATE)
        return candidate._replace(rate=min(max(float(f"{rate:.2g}"), low), high))


def _are_alike(first: Candidate, second: Candidate) -> bool:
    is_close = abs(math.log2(first.rate / second.rate)) < numbers.LEAST_OCTAVES_APART
    return is_close and (first.optimizer, first.variant) == (second.optimizer, second.variant)
