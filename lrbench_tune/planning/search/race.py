"""Cost-effective tuning: the recipe that reaches a target in the fewest steps, with the run's length free."""

import math
from dataclasses import replace

from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.planning.search.space import Candidate
from lrbench_tune.planning.search.state import SearchState
from lrbench_tune.results.profile import Ability
from lrbench_tune.results.ranking import Entry, rank_records

FURTHER_SEEDS = 2  # and one more if they disagree
_EVALUATIONS = 10
_FIRST_LENGTH = 1 / 27
_CLOSE_ENOUGH = 1.1  # it ends when a failed length is within this factor of the fastest
_TO_SPARE = 1.15  # on the length at which the target is expected
_SHARE_FOR_ONE_LENGTH = 0.2  # most of the budget is left for closing in, and for further seeds
_MOST_AT_FIRST = 14  # trials


class Race:
    """Lengthens the run until a recipe reaches the target, then halves the gap to the longest that failed.

    A schedule does best when it ends where the run does, so each length gets the whole schedule. The fastest
    of many trials was probably lucky, so it counts only if it reaches the target on further seeds too.
    """

    def __init__(self, request: SearchRequest) -> None:
        self.state = state = SearchState(request, self._as_race)
        self._request, self._task, self._scores = request, request.task, state.scores

    def plan(self) -> Plan[None]:
        state, full = self.state, self._task.steps
        length = self._task.length_near(max(full * _FIRST_LENGTH, self._task.overhead))
        count = int(min(1.5 * state.cost(full), self._spare / 3) // state.cost(length))
        yield from state.explore(length, min(count, _MOST_AT_FIRST), aim=length)
        yield from self._confirm()
        failed = {0} if self._standings() or not self._scores.records else {0, min(length, full - 1)}
        while length := self._next_length(max(failed)) or self._second_chance(max(failed)):
            before = self._fastest()
            yield from self._try(length)
            yield from self._confirm()
            if self._fastest() < before:  # a length that failed with other choices says nothing about the new winner's
                failed = {each for each in failed - {length} if not each or self._has_tried_the_winner(each)}
            else:
                failed.add(length)
        if not self._standings():
            yield from state.train(state.most_telling(full, 4, aim=full))

    def _try(self, length: int) -> Plan[None]:
        """Train the winner so far at that length, a rate beyond it if that side is open, and the rule's picks."""
        state = self.state
        width = min(4, max(2, int(state.budget.left / state.cost(length) * _SHARE_FOR_ONE_LENGTH)))
        settled = []
        if standings := self._standings():
            outward = state.beyond_the_best(standings[0].steps, aim=standings[0].steps)
            settled = [self._winner_at(length), *(state.allowed(each._replace(length=length)) for each in outward[:1])]
        settled = list(filter(state.is_new, settled))
        yield from state.train([*settled, *state.most_telling(length, width - len(settled), aim=length)])

    def _has_tried_the_winner(self, length: int) -> bool:
        return any(each.choices == self._winner_at(length).choices for each in self._scores.at(length))

    def _standings(self) -> list[Entry]:
        ranking = rank_records([*self._scores.records.values(), *self.state.repeats.values()], "steps_to_target")
        return [entry for entry in ranking if entry.rank]

    def _fastest(self) -> float:
        return min((entry.metrics["steps_to_target"] for entry in self._standings()), default=math.inf)

    @property
    def _spare(self) -> float:
        """The budget but for the attempt most likely to succeed, a full run."""
        return self.state.budget.left - self.state.cost(self._task.steps)

    def _next_length(self, failed: int) -> int:
        """Return the next length to try, or 0 to end the race."""
        task, state, fastest = self._task, self.state, self._fastest()
        if fastest == math.inf:
            longer = task.length_near(min(max(self._expected_length(), 1.5 * failed, 1), 3 * failed or 1))
            longer = longer if longer > failed and self._spare >= 2 * state.cost(longer) else task.steps
            return longer if failed < task.steps and state.cost(longer) <= state.budget.left else 0
        length = task.length_near(max(failed + 1, math.sqrt(failed * fastest) or fastest / 2))
        is_open = failed < length < fastest and fastest > failed * _CLOSE_ENOUGH
        return length if is_open and self._is_affordable(length) else 0

    def _expected_length(self) -> float:
        """Where the line through the two longest lengths' best results meets the target, with a little to spare."""
        goal, points = self._task.goal, []
        for length in self._scores.lengths:
            completed = (each.metrics for each in self._scores.at(length).values() if each.status == "completed")
            if values := [metrics[goal.name] for metrics in completed if goal.name in metrics]:
                points.append((math.log(length), self._scores.of_value(max(values, key=goal.merit), goal)))
        if len(points) < 2 or points[-1][1] >= points[-2][1] or self._request.target is None:
            return 2 * math.exp(points[-1][0]) if points else 0
        (shorter, worse), (longer, better) = points[-2:]
        still_to_go = better - self._scores.of_value(self._request.target, goal)
        still_to_go *= (longer - shorter) / (worse - better)
        return _TO_SPARE * math.exp(longer + min(still_to_go, 2))

    def _second_chance(self, failed: int) -> int:
        """That length again if it failed without the present winner, or else 0."""
        if not (0 < failed < self._fastest() < math.inf and self._is_affordable(failed)):
            return 0
        return failed if self.state.is_new(self._winner_at(failed)) else 0

    def _winner_at(self, length: int) -> Candidate:
        record = self._standings()[0].records[0]
        winner = next(candidate for candidate, each in self._scores.records.items() if each is record)
        return self.state.allowed(winner._replace(length=length))

    def _is_affordable(self, length: int) -> bool:
        """Whether two recipes could be tried, and one confirmed."""
        return (2 + FURTHER_SEEDS) * self.state.cost(length) <= self.state.budget.left

    def _confirm(self) -> Plan[None]:
        """Train the fastest on further seeds. If too many miss it loses its rank, and the next takes its turn."""
        state = self.state
        while self._task.can(Ability.SEED) and (standings := self._standings()) and len(standings[0].records) == 1:
            winner, *fallbacks = standings
            trial = replace(state.asked[winner.records[0].key], until=None)
            reserve = 0 if fallbacks else state.cost(self._task.steps)
            *repeats, decider = (replace(trial, seed=trial.seed + n) for n in range(1, FURTHER_SEEDS + 2))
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
        return min(_EVALUATIONS, max(1, 3 * length * batch // examples)) if examples and batch else _EVALUATIONS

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
