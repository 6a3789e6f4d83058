"""What a search was asked for and has done so far. It turns candidates into trials, within the budget."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from lrbench_tune.planning.ladder import HIGHEST_RATE, LOWEST_RATE, Budget
from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.search import numbers
from lrbench_tune.planning.search.model import Candidate, Model, OptimizerChoice, Variant
from lrbench_tune.planning.search.peak import Hint
from lrbench_tune.planning.search.shapes import Limits, Shapes
from lrbench_tune.policies import Policy, Recipe
from lrbench_tune.policies.optimizers import OptimizerKind, OptimizerSpec, parse_optimizer
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.findings import LRRange
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record


@dataclass(frozen=True)
class SearchRequest:
    """What a search is asked for. `steps` is its budget, which each trial's overhead counts against too."""

    task: TaskProfile
    steps: float
    seed: int = 0
    optimizers: Sequence[OptimizerChoice] = (None,)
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
    reserve: int = 0  # steps beyond the budget, for a climb that has not yet found a worse rate on each side
    kept_shape: Policy | None = None  # the only one to try. `OWN` is a script's own where that is not known
    scales_own: bool = False  # whether full runs are a script's own rates times a factor


class SearchState:
    """`adapt` changes each trial before it is asked for, as a race does."""

    def __init__(self, request: SearchRequest, adapt: Callable[[Trial], Trial] = lambda trial: trial) -> None:
        self.request, self.task, self._adapt = request, request.task, adapt
        self.model, self.budget = Model(request.task), Budget(request.steps, overhead=request.task.overhead)
        self.shapes = Shapes(request.task.steps, request.limits, request.seed, request.kept_shape)
        self.asked: dict[str, Trial] = {}
        self.repeats: dict[Trial, Record] = {}
        self.ranges: list[LRRange] = []
        self.model.hints = {optimizer: self._first_hint(optimizer) for optimizer in request.optimizers}
        for record in request.earlier:
            if candidate := self._candidate_of(record):
                self.model.add(candidate, record.steps, record)

    def kind(self, optimizer: OptimizerChoice) -> OptimizerKind:
        return optimizer.kind if optimizer else self.task.optimizer_kind

    def can_decay(self, optimizer: OptimizerChoice) -> bool:
        return bool(self.kind(optimizer).decay_gain)

    def cost(self, length: int) -> int:
        return length + self.task.overhead

    def trial(self, candidate: Candidate, length: int) -> Trial:
        """A miniature, unless it has the full length."""
        kind, full = self.kind(candidate.optimizer), self.task.steps
        policy = self.shapes.policy(kind, candidate.variant.shape, candidate.rate).rescaled(full, length)
        optimizer = candidate.optimizer
        if candidate.variant.timescale is not None:
            optimizer = optimizer or OptimizerSpec(kind.name)
            decay = candidate.variant.timescale / (policy.peak * length * (optimizer.decay_gain or 1))
            optimizer = replace(optimizer, weight_decay=float(f"{decay:.2g}"))
        if self.request.scales_own and (length == full or isinstance(policy, OWN)):
            policy = OWN(float(f"{policy.peak / (self.request.own_rate or 1):.3g}"))
        if length == full:
            return Trial(
                policy,
                length,
                self.request.seed,
                optimizer,
                target=self.request.target,
                role="race" if self.request.stops_at_target else "full",
            )
        scored_by = self.task.miniature_metric
        return Trial(
            policy, length, self.request.seed, optimizer, eval_every=length, role="miniature", scored_by=scored_by
        )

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
        paid = {record.key for record in self.request.earlier}
        self.budget.left += self.cost(length) * sum(trial.key in paid for trial in trials)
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

    def by_promise(self) -> list[OptimizerChoice]:
        """For a budget that cannot try them all."""
        return sorted(self.request.optimizers, key=lambda each: -(each.kind.promise or 0) if each else 0)

    def untried_kinds(self) -> list[OptimizerKind]:
        """Those that the budget did not reach, while it reached others."""
        untried = [self.kind(each) for each in self.request.optimizers if not self.model.has_tried(each)]
        return untried if len(untried) < len(self.request.optimizers) else []

    def family(self, optimizer: OptimizerChoice) -> str:
        """Within one, the best rate of each tells where to look for another's."""
        kind = self.kind(optimizer)
        return "adam" if kind.peak_over_adams else kind.name

    def share_rates(self, first: OptimizerChoice, second: OptimizerChoice) -> bool:
        return self.family(first) == self.family(second)

    def own_rate(self, optimizer: OptimizerChoice) -> float | None:
        """The user's present rate, if it says anything about that optimizer's."""
        return self.request.own_rate if self.share_rates(optimizer, None) else None

    def allowed(self, candidate: Candidate, length: int) -> Candidate:
        rate = candidate.rate
        if candidate.variant.shape:  # at the same mean rate, its peak may be nearer to a cliff
            peak = self.shapes.policy(self.kind(candidate.optimizer), candidate.variant.shape, rate).peak
            rate *= min(1, self.model.highest_safe_rate(candidate.optimizer, length) / peak)
        low, high = self.request.limits.lr_range if self.request.limits else (LOWEST_RATE, HIGHEST_RATE)
        return candidate._replace(rate=min(max(float(f"{rate:.2g}"), low), high))

    def _first_hint(self, optimizer: OptimizerChoice) -> Hint:
        near, own_rate, full = self.request.near, self.own_rate(optimizer), self.task.steps
        if near and self.share_rates(optimizer, near.optimizer_spec):
            return Hint(near.policy.peak, full, numbers.OCTAVES_AROUND_ADAMS)
        if own_rate:
            return Hint(own_rate * numbers.PEAK_OVER_OWN_RATE, full, numbers.OCTAVES_AROUND_OWN_RATE)
        usual_rate = self.kind(optimizer).usual_rate
        return Hint(usual_rate * numbers.PEAK_OVER_OWN_RATE, full, numbers.OCTAVES_AROUND_USUAL_RATE)

    def _candidate_of(self, record: Record) -> Candidate | None:
        """Of a trial that this search did not ask for, if it is one that it could have."""
        if record.observed or record.seed != self.request.seed or not record.policy.peak or record.role == "partial":
            return None
        if record.metrics and record.steps < self.task.steps and self.task.miniature_goal.name not in record.metrics:
            return None  # an earlier release scored it in another way
        for candidate in self._like(record):
            trial = self.trial(candidate, record.steps)
            if (trial.policy, str(trial.optimizer or self.task.optimizer)) == (record.policy, record.optimizer):
                return candidate
        return None

    def _like(self, record: Record) -> Iterator[Candidate]:
        """Under each optimizer, with its own weight decay and with the record's."""
        policy = record.policy.rescaled(record.steps, self.task.steps)
        peak = policy.peak * ((self.request.own_rate or 1) if isinstance(policy, OWN) else 1)
        for optimizer in self.request.optimizers:
            shape, rate = (None, peak) if self.shapes.kept else self.shapes.as_variant(self.kind(optimizer), policy)
            yield Candidate(optimizer, float(f"{rate:.3g}"), Variant(shape))
            if "weight_decay=" in record.optimizer and (spec := parse_optimizer(record.optimizer)).weight_decay:
                timescale = spec.weight_decay * peak * record.steps * (spec.decay_gain or 1)
                for each in (round(timescale), round(timescale, 1), timescale):
                    yield Candidate(optimizer, float(f"{rate:.3g}"), Variant(shape, each))


def _are_alike(first: Candidate, second: Candidate) -> bool:
    is_close = abs(math.log2(first.rate / second.rate)) < numbers.LEAST_OCTAVES_APART
    return is_close and (first.optimizer, first.variant) == (second.optimizer, second.variant)
