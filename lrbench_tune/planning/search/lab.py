"""Turning settings into trials, training them within the budget, and finding each optimizer's best rate."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from lrbench_tune.planning.ladder import HIGHEST_RATE, LOWEST_RATE, Budget
from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.rate_range import find_range, usual_rate
from lrbench_tune.planning.search.levers import WITH_MOMENTUM, WITH_TIMESCALE
from lrbench_tune.planning.search.model import Model, Setting
from lrbench_tune.planning.search.peak import Hint
from lrbench_tune.planning.search.shapes import Limits, Shapes
from lrbench_tune.policies import Policy, Recipe
from lrbench_tune.policies.recipe import kind_of
from lrbench_tune.results.findings import LRRange
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record

_PEAK_OVER_FIXED_RATE = 1.4  # warm-up and decay bear a higher peak than a fixed rate does
_PEAK_OVER_OWN_RATE = 2  # people choose their rates on the safe side
_SHARE_ADAMS_RATES = ("adam", "adamw", "muon", "adamw-schedule-free")
_RANGE_TEST_RATES = 7
_MOST_ROUNDS = 4  # each must wait for the last, however many workers there are
STEEP = 0.1  # a difference in badness between neighbouring rates that shows the best to be well beyond them
_APART = 0.3  # octaves; closer rates tell nothing new


@dataclass(frozen=True)
class Brief:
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
    own_rate: float | None = None
    earlier: Sequence[Record] = ()  # trials of the task's own optimizer, which have been paid for


class Lab:
    def __init__(self, brief: Brief, adapt: Callable[[Trial], Trial] = lambda trial: trial) -> None:
        self.brief, self.task, self._adapt = brief, brief.task, adapt
        self.model, self.budget = Model(brief.task), Budget(brief.steps, overhead=brief.task.overhead)
        self.shapes = Shapes(brief.task.steps, brief.limits, brief.seed, brief.task.takes_only_own)
        self.asked: dict[str, Trial] = {}
        self.repeats: dict[Trial, Record] = {}
        self.ranges: list[LRRange] = []
        for optimizer in brief.optimizers:
            rate = brief.own_rate if self.share_rates(optimizer, None) else None
            start = (rate or usual_rate(self.name(optimizer))) * _PEAK_OVER_OWN_RATE
            self.model.hints[optimizer] = Hint(start, brief.task.steps, octaves=1.3 if rate else 2)
        for record in brief.earlier:
            if not record.observed and record.steps in (*brief.task.lengths, brief.task.length_near(record.steps)):
                self.model.add(Setting(None, record.policy.peak), record.steps, record)

    def name(self, optimizer: str | None) -> str:
        return kind_of(optimizer or self.task.optimizer)

    def can_decay(self, optimizer: str | None) -> bool:
        return self.name(optimizer) in WITH_TIMESCALE

    def cost(self, length: int) -> int:
        return length + self.task.overhead

    def trial(self, setting: Setting, length: int) -> Trial:
        """A miniature, unless it has the full length."""
        name, full = self.name(setting.optimizer), self.task.steps
        policy = self.shapes.policy(name, setting.variant.shape, setting.rate).rescaled(full, length)
        optimizer = setting.optimizer
        if setting.variant.timescale is not None:
            decay = setting.variant.timescale / (policy.peak * length * (10 if name in WITH_MOMENTUM else 1))
            optimizer = Recipe(policy, name, float(f"{decay:.2g}")).optimizer_text
        if length == full:
            return Trial(policy, length, self.brief.seed, optimizer, target=self.brief.target)
        return Trial(policy, length, self.brief.seed, optimizer, eval_every=length, role="miniature")

    def train(self, settings: Iterable[Setting], length: int, most: float = math.inf) -> Plan[int]:
        """The first `most` that are new, as far as the budget goes. Returns how many those were."""
        new: list[Setting] = []
        for setting in settings:
            if len(new) + 1 > min(most, self.budget.left / self.cost(length)):
                break
            if self.is_new(setting, length, new):
                new.append(self._allowed(setting, length))
        trials = [self._adapt(self.trial(setting, length)) for setting in new]
        self.asked.update((trial.key, trial) for trial in trials)
        records = yield from self.budget.train(trials)
        for setting, record in zip(new, records, strict=True):
            self.model.add(setting, length, record)
        return len(new)

    def is_new(self, setting: Setting, length: int, pending: Iterable[Setting] = ()) -> bool:
        return not any(
            _are_alike(self._allowed(setting, length), other) for other in (*self.model.trials[length], *pending)
        )

    def repeat(self, trials: Sequence[Trial]) -> Plan[list[Record]]:
        records = yield from self.budget.train(trials)
        self.repeats.update(zip(trials, records, strict=False))
        return records

    def locate(self, length: int, allowance: float) -> Plan[None]:
        """Bracket each optimizer's best rate. Of those that share their rates, the first shows the others where."""
        reserve = self.budget.left - allowance
        pilots = list({self._family(each): each for each in reversed(self.brief.optimizers)}.values())[::-1]
        yield from self._range_test(pilots[0], length, allowance)
        for number in range(_MOST_ROUNDS):
            if number == 1:
                for optimizer in (each for each in self.brief.optimizers if each not in pilots):
                    pilot = next(each for each in pilots if self.share_rates(each, optimizer))
                    found = self.model.belief(pilot, length)
                    self.model.hints[optimizer] = Hint(found.rate(0.55), length, math.hypot(0.7, found.width))
            active = list(self.model.lags(list(self.brief.optimizers))) if number else pilots
            active.sort(key=lambda each: bool(self.model.curve(each, length)))  # none is left untried for long
            rates = ([Setting(each, rate) for rate in self.telling_rates(each, length)] for each in active)
            wanted = filter(None, itertools.chain(*itertools.zip_longest(*rates)))
            yield from self.train(wanted, length, (self.budget.left - reserve) / self.cost(length))

    def _range_test(self, optimizer: str | None, length: int, allowance: float) -> Plan[None]:
        """Fixed rates over a wide range, in runs so short that it pays only where a trial starts at little cost."""
        steps = self.task.length_near(length / 3)
        price = _RANGE_TEST_RATES * self.cost(steps)
        if self.task.takes_only_own or self.brief.earlier:
            return
        if steps < length and price <= allowance / 2 and self.task.overhead < steps:
            budget = Budget(min(allowance / 2, 2 * price), self.budget)
            if found := (yield from find_range(self.task, optimizer, self.brief.seed, steps, budget)):
                self.ranges.append(found)
                self.model.range_test = found
                self.model.hints[optimizer] = Hint(found.best * _PEAK_OVER_FIXED_RATE, length, octaves=1.2)

    def telling_rates(self, optimizer: str | None, length: int) -> list[float]:
        """Two to begin with, then further out while the best is at an edge, then one where the belief is."""
        curve, belief = self.model.curve(optimizer, length), self.model.belief(optimizer, length)
        if not curve:
            return [belief.rate(0.4), max(belief.rate(0.75), belief.rate(0.4) * 2)]
        floor = self.model.floor(optimizer, length)
        (lowest, at_lowest), (highest, at_highest) = curve[0], curve[-1]
        if floor < math.inf and max(badness for _, badness in curve) - floor < self.model.noise and len(curve) > 2:
            return []  # flat
        stride = 3 if len(curve) > 1 and sorted(badness for _, badness in curve)[1] - floor > STEEP else 2
        if at_lowest == floor:
            return [min(2**lowest / stride, belief.rate(0.2))]
        if at_highest == floor:
            return [max(2**highest * stride, belief.rate(0.7))]
        return [belief.rate(0.5)] * (belief.width > 1)

    def share_rates(self, first: str | None, second: str | None) -> bool:
        return self._family(first) == self._family(second)

    def _family(self, optimizer: str | None) -> str:
        return "adam" if self.name(optimizer) in _SHARE_ADAMS_RATES else self.name(optimizer)

    def _allowed(self, setting: Setting, length: int) -> Setting:
        rate = setting.rate
        if setting.variant.shape:  # at the same mean rate, its peak may be nearer to a cliff
            peak = self.shapes.policy(self.name(setting.optimizer), setting.variant.shape, rate).peak
            rate *= min(1, self.model.highest_safe_rate(setting.optimizer, length) / peak)
        low, high = self.brief.limits.lr_range if self.brief.limits else (LOWEST_RATE, HIGHEST_RATE)
        return setting._replace(rate=min(max(float(f"{rate:.2g}"), low), high))


def _are_alike(first: Setting, second: Setting) -> bool:
    is_close = abs(math.log2(first.rate / second.rate)) < _APART
    return is_close and (first.optimizer, first.variant) == (second.optimizer, second.variant)
