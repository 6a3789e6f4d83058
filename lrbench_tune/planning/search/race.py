"""Cost-effective tuning: the recipe that reaches a target in the fewest steps, with the run's length free."""

import math
from collections.abc import Iterator
from dataclasses import replace

from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.search import climbing, numbers
from lrbench_tune.planning.search.model import Candidate, OptimizerChoice, Variant
from lrbench_tune.planning.search.state import SearchRequest, SearchState
from lrbench_tune.results.profile import Ability
from lrbench_tune.results.ranking import Entry, rank_records


class Race:
    """Lengthens the run until a recipe reaches the target, then halves the gap to the longest that failed.

    A schedule does best when it ends where the run does, so each length gets the whole schedule. The fastest
    of many trials was probably lucky, so it counts only if it reaches the target on further seeds too.
    """

    def __init__(self, request: SearchRequest) -> None:
        self.state = state = SearchState(request, self._as_race)
        self._request, self._task, self._model = request, request.task, state.model

    def plan(self) -> Plan[None]:
        state, full = self.state, self._task.steps
        length = self._task.length_near(max(full * numbers.RACE_FIRST_LENGTH, self._task.overhead))
        allowance, before = min(1.5 * state.cost(full), self._spare / 3), state.budget.left
        yield from climbing.range_test(state, length, allowance)
        count = (allowance - (before - state.budget.left)) / state.cost(length)
        yield from climbing.climb(state, self._request.optimizers, length, count, numbers.REFINING_FACTOR)
        yield from self._confirm()
        failed = {0} if self._standings() or not self._model.trials[length] else {0, min(length, full - 1)}
        while length := self._next_length(max(failed)) or self._second_chance(max(failed)):
            before = self._fastest()
            yield from state.train(self._runners(length), length, self._width(length))
            yield from self._confirm()
            failed = (
                set(filter(self._has_tried_the_winner, failed - {length}))
                if self._fastest() < before
                else failed | {length}
            )
        if not self._standings():
            yield from state.train(self._runners(full), full, 4)

    def _has_tried_the_winner(self, length: int) -> bool:
        """A length that failed with other optimizers says nothing about a new winner's."""
        winner = self._winner()
        return not length or any(
            (each.optimizer, each.variant) == (winner.optimizer, winner.variant) for each in self._model.trials[length]
        )

    def _width(self, length: int) -> int:
        """How many to try at once. Most of the budget must be left for closing in, and for further seeds."""
        return min(4, max(2, int(self.state.budget.left / self.state.cost(length) * numbers.RACE_SHARE_FOR_ONE_LENGTH)))

    def _runners(self, length: int) -> Iterator[Candidate]:
        """The winner so far and its challengers, the likeliest, a lower and a higher rate, and what else may gain."""
        leader, *others = self._model.lags(list(self._request.optimizers))
        likeliest, safe = self._likeliest(leader, length), self._model.highest_safe_rate(leader, length)
        apart = 2 ** min(max(0.5, self._model.belief(leader, length).width), 1)
        variants = [Variant(shape) for shape in self.state.shapes.strong(self.state.kind(leader))[1:2]]
        if self._request.varies_decay and self.state.can_decay(leader):
            variants.append(Variant(timescale=numbers.RACE_TIMESCALE))
        variants.sort(key=lambda variant: self._model.effect(variant) or 0)
        yield from self._contenders(length) if self._standings() else ()
        yield from (likeliest._replace(variant=each) for each in variants[:1] if (self._model.effect(each) or 0) < 0)
        yield likeliest
        yield likeliest._replace(rate=likeliest.rate / apart)
        yield likeliest._replace(rate=min(safe, likeliest.rate * apart))
        yield from (self._likeliest(other, length) for other in others[:1] if not self._standings())
        yield from (likeliest._replace(variant=each) for each in variants if self._model.effect(each) is None)
        yield from (likeliest._replace(variant=each) for each in variants)

    def _contenders(self, length: int) -> Iterator[Candidate]:
        """The winner, then the other optimizers with another shape and decay at once, which may make up their lag."""
        state, winner = self.state, self._winner()
        yield winner
        for optimizer, lag in self._model.lags(list(self._request.optimizers)).items():
            if optimizer != winner.optimizer and lag < numbers.RACE_LAG_TO_MAKE_UP:
                shape = next(iter(state.shapes.strong(state.kind(optimizer))[1:]), None)
                timescale = (
                    numbers.RACE_TIMESCALE if self._request.varies_decay and state.can_decay(optimizer) else None
                )
                yield self._likeliest(optimizer, length)._replace(variant=Variant(shape, timescale))

    def _likeliest(self, optimizer: OptimizerChoice, length: int) -> Candidate:
        return Candidate(optimizer, self._model.rate(optimizer, length, 0.55))

    def _standings(self) -> list[Entry]:
        records = [record for trials in self._model.trials.values() for record in trials.values()]
        ranking = rank_records([*records, *self.state.repeats.values()], "steps_to_target")
        return [entry for entry in ranking if entry.rank]

    def _fastest(self) -> float:
        return min((entry.metrics["steps_to_target"] for entry in self._standings()), default=math.inf)

    @property
    def _spare(self) -> float:
        """The budget but for the attempt most likely to succeed, a full run."""
        return self.state.budget.left - self.state.cost(self._task.steps)

    def _next_length(self, failed: int) -> int:
        """0 ends the race."""
        task, state, fastest = self._task, self.state, self._fastest()
        if fastest == math.inf:
            longer = task.length_near(min(max(self._expected_length(), 1.5 * failed, 1), 3 * failed or 1))
            longer = longer if longer > failed and self._spare >= 2 * state.cost(longer) else task.steps
            return longer if failed < task.steps and state.cost(longer) <= state.budget.left else 0
        length = task.length_near(max(failed + 1, math.sqrt(failed * fastest) or fastest / 2))
        is_open = failed < length < fastest and fastest > failed * numbers.RACE_CLOSE_ENOUGH
        return length if is_open and self._is_affordable(length) else 0

    def _expected_length(self) -> float:
        """Where the line through the two longest lengths' best results meets the target, with a little to spare."""
        goal, points = self._task.goal, []
        for length, trials in sorted(self._model.trials.items()):
            if values := [
                r.metrics[goal.name] for r in trials.values() if r.status == "completed" and goal.name in r.metrics
            ]:
                points.append((math.log(length), self._model.badness_of(max(values, key=goal.merit))))
        if len(points) < 2 or points[-1][1] >= points[-2][1] or self._request.target is None:
            return 2 * math.exp(points[-1][0]) if points else 0
        (shorter, worse), (longer, better) = points[-2:]
        still_to_go = (better - self._model.badness_of(self._request.target)) / (worse - better) * (longer - shorter)
        return numbers.RACE_TO_SPARE * math.exp(longer + min(still_to_go, 2))

    def _second_chance(self, failed: int) -> int:
        """That length again if it failed without the present winner or one of its challengers, or else 0."""
        if not (0 < failed < self._fastest() < math.inf and self._is_affordable(failed)):
            return 0
        return failed if any(self.state.is_new(each, failed) for each in self._contenders(failed)) else 0

    def _winner(self) -> Candidate:
        record = self._standings()[0].records[0]
        return next(candidate for candidate, each in self._model.trials[record.steps].items() if each is record)

    def _is_affordable(self, length: int) -> bool:
        """Whether two recipes could be tried, and one confirmed."""
        return (2 + numbers.FURTHER_SEEDS) * self.state.cost(length) <= self.state.budget.left

    def _confirm(self) -> Plan[None]:
        """Train the fastest on further seeds. If too many miss it loses its rank, and the next takes its turn."""
        state = self.state
        while self._task.can(Ability.SEED) and (standings := self._standings()) and len(standings[0].records) == 1:
            winner, *fallbacks = standings
            trial = replace(state.asked[winner.records[0].key], until=None)
            reserve = 0 if fallbacks else state.cost(self._task.steps)
            *repeats, decider = (replace(trial, seed=trial.seed + n) for n in range(1, numbers.FURTHER_SEEDS + 2))
            if state.budget.left - reserve < len(repeats) * state.cost(winner.steps):
                return
            if repeats[0] in state.repeats:  # they failed, which says nothing about the policy
                return
            records = yield from state.repeat(repeats)
            is_split = all(record.trained for record in records) and sum(not r.on_target for r in records) == 1
            if is_split and state.budget.left - reserve >= state.cost(winner.steps):
                yield from state.repeat([decider])

    def _evaluations(self, length: int) -> int:
        """No more than cost as much as the training. A step takes about as long as scoring three batches."""
        examples, batch = self._task.validation_size, self._task.batch_size
        return (
            min(numbers.RACE_EVALUATIONS, max(1, 3 * length * batch // examples))
            if examples and batch
            else numbers.RACE_EVALUATIONS
        )

    def _as_race(self, trial: Trial) -> Trial:
        assert trial.steps
        fastest = self._fastest()
        can_lose_early = fastest <= trial.steps and self._task.can(Ability.BRANCH)
        return replace(
            trial,
            role="race",
            scored_by=None,
            target=self._request.target,
            eval_every=math.ceil(trial.steps / self._evaluations(trial.steps)),
            until=max(1, int(fastest) - 1) if can_lose_early else None,
        )
