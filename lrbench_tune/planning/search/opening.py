"""A search's first miniatures, which can be trained while little is known of the task."""

from lrbench_tune.planning.plan import Plan
from lrbench_tune.planning.search.lab import Brief, Lab
from lrbench_tune.planning.search.model import Setting
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record


def open_search(task: TaskProfile, length: int, seed: int, rounds: int) -> Plan[list[Record]]:
    lab = Lab(Brief(task, float("inf"), seed, own_rate=task.own_rate))
    for _ in range(rounds):
        yield from lab.train((Setting(None, rate) for rate in lab.telling_rates(None, length)), length)
    return list(lab.model.trials[length].values())
