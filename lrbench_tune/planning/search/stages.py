"""The plan of a search: miniatures of each length in turn, and then full runs. The rule picks the trials of each.

A prediction leaves out the full runs, and a budget with no room for miniatures leaves out those. A miniature is a whole
schedule squeezed into fewer steps: in mid-run, the eventual winner is still at a high rate, and behind.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from lrbench_tune.planning.plan import Ahead, Plan, Trial
from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.planning.search.space import Candidate
from lrbench_tune.planning.search.split import split
from lrbench_tune.planning.search.state import SearchState
from lrbench_tune.results.profile import Ability
from lrbench_tune.results.ranking import rank_records

_FINALISTS_AT_ONCE = 5  # so that with enough workers, a search of 6 runs waits for only one
_SHARE_BEFORE_REPEATS, _CONTENDERS = 0.6, 3  # of the finalists, which are new recipes; how many then get further seeds
_SAME_RATE = 0.1  # octaves
_USUAL_DRIFT = 0.35  # the most, as an exponent on the length


class Stages:
    """The search for the best score at full length."""

    def __init__(self, request: SearchRequest) -> None:
        self.state, self.split = SearchState(request), split(request)
        self._request, self._scores, self._full = request, self.state.scores, request.task.steps

    def plan(self, beside_finalists: Sequence[Trial] = ()) -> Plan[None]:
        """Train each rung, then the finalists. Idle workers may take the runs `beside_finalists` after the rungs."""
        state = self.state
        for number, (length, share) in enumerate(self.split.rungs):
            count = math.floor(self._spare * share / state.cost(length) + 1e-9)
            if number == 0:
                yield from state.explore(length, count, self._full)
                yield from self._bracket(length)
            else:
                yield from state.explore(length, count, self._full, rounds=2)
        yield Ahead(beside_finalists)
        yield from self._finals()

    @property
    def finalists(self) -> list[Trial]:
        """The trials of full length."""
        return [self.state.trial(candidate) for candidate in self._scores.at(self._full)]

    def choice(self) -> Candidate:
        """Return the best finalist, or the model's favourite if there is none."""
        done = {candidate: record for candidate, record in self._scores.at(self._full).items() if record.trained}
        return min(done, key=lambda each: self._scores.of(done[each]), default=None) or self.state.favourite(self._full)

    def open_side(self, own_rates: Sequence[float] = ()) -> Literal["highest", "lowest"] | None:
        """Return the side of the best rate on which no worse one has been seen, at any length."""
        optimizer = self.choice().optimizer
        tried = {each: score for each, score in self._scores.ended().items() if each.optimizer == optimizer}
        if len({each.rate for each in tried}) < 2:
            return None
        longest = max(each.length for each in tried)
        best = min((each for each in tried if each.length == longest), key=tried.__getitem__)
        octaves = [math.log2(rate / best.rate) for rate in (*(each.rate for each in tried), *own_rates)]
        if max(octaves) <= _SAME_RATE:
            return "highest"
        return "lowest" if min(octaves) >= -_SAME_RATE else None

    def _bracket(self, length: int) -> Plan[None]:
        """Spend the reserve on going outward, until the best rate has a worse one on each side."""
        state, ordinary = self.state, self.state.budget.left
        state.budget.left = self._request.reserve
        while state.budget.left and (yield from state.train(state.beyond_the_best(length, self._full))):
            pass
        state.budget.left = ordinary

    def _finals(self) -> Plan[None]:
        """Train the full runs: two at a time while the best rate is in doubt, each pair learning from the last."""
        state = self.state
        at_once = max(_FINALISTS_AT_ONCE, self.split.finalists // 2) if self._knows_the_rate() else 2
        while self.split.finalists and state.budget.left >= state.cost(self._full):
            if repeats := self._close_calls():
                yield from state.repeat(repeats)
            elif not (yield from state.train(state.most_telling(self._full, at_once, self._full))):
                return
            at_once = 2

    def _knows_the_rate(self) -> bool:
        """Whether it has a worse one on each side, and hardly moves as the runs get longer."""
        return bool(self._scores.records) and not self.open_side() and abs(self.state.model.drift) < _USUAL_DRIFT

    def _close_calls(self) -> list[Trial]:
        """Once most finalists are known: another seed for those that may be the best, the least tried first."""
        task, tried = self._request.task, self._scores.at(self._full)
        least = max(_FINALISTS_AT_ONCE, math.ceil(_SHARE_BEFORE_REPEATS * self.split.finalists))
        judges_one_run = self._request.target is not None  # as `verify` does
        if len(tried) < least or judges_one_run or not task.can(Ability.SEED):
            return []
        records = [*tried.values(), *self.state.repeats.values()]
        ranking = [entry for entry in rank_records(records, task.goal, task.validation_size) if entry.rank]
        close = [entry for entry in ranking[:_CONTENDERS] if entry.rank == 1 or ranking[0].error is None]
        fewest = min((len(entry.records) for entry in close), default=0)
        keys = {entry.records[0].key for entry in close if len(entry.records) == fewest and len(close) > 1}
        repeats = (replace(trial, seed=trial.seed + fewest) for trial in self.finalists if trial.key in keys)
        return [trial for trial in repeats if trial not in self.state.repeats]

    @property
    def _spare(self) -> float:
        """The steps that miniatures may still take."""
        to_come = max(0, self.split.finalists - len(self._scores.at(self._full)))
        return self.state.budget.left - to_come * self.state.cost(self._full)
