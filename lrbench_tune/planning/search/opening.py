"""A search's first miniatures, which can be trained while little is known of the task."""

import math

from lrbench_tune.planning.plan import Plan
from lrbench_tune.planning.search.climbing import climb
from lrbench_tune.planning.search.state import SearchRequest, SearchState
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record


def open_search(task: TaskProfile, length: int, seed: int, count: int) -> Plan[list[Record]]:
    state = SearchState(SearchRequest(task, math.inf, seed, own_rate=task.own_rate))
    yield from climb(state, [None], length, count)
    return list(state.model.trials[length].values())
