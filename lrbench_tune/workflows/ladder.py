"""Finding the best of a row of rates, widening the row while the best lies at its edge."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from lrbench_tune.metrics import merit
from lrbench_tune.results.record import Record
from lrbench_tune.tuning.plan import Plan, Trial

LOWEST_RATE, HIGHEST_RATE = 1e-10, 1e4


class Budget:
    """Steps that may still be trained. A trial is admitted at its full length, and charged what it used."""

    def __init__(self, steps: float) -> None:
        self.left = steps

    def train(self, trials: Iterable[Trial]) -> Plan[list[Record]]:
        """Train as many of the trials, from the first on, as are sure to fit."""
        admitted, reserved = [], 0
        for trial in trials:
            reserved += trial.until or trial.steps or 0
            if reserved > self.left:
                break
            admitted.append(trial)
        records = yield admitted
        # A worker that died cannot say how far it came.
        self.left -= sum(r.steps if r.status == "failed" else r.steps_trained for r in records)
        return records


def score(record: Record, metric: str) -> tuple[float, float]:
    """Orders records from worst to best. Accuracies are often equal on small data; the loss then decides."""
    if metric not in record.metrics:
        return -math.inf, -math.inf
    return merit(metric, record.metrics[metric]), -record.metrics.get("loss", 0)


def climb(
    trial_at: Callable[[float], Trial], rates: Sequence[float], factor: float, metric: str, budget: Budget
) -> Plan[dict[float, Record]]:
    """Records by rate, in rising order. `rates` are tried first, the likeliest at the front."""
    records: dict[float, Record] = {}
    while rates:
        rates = [float(f"{rate:.3g}") for rate in rates if LOWEST_RATE <= rate <= HIGHEST_RATE]
        trained = yield from budget.train(map(trial_at, rates))
        if not trained:
            break
        records = dict(sorted((records | dict(zip(rates, trained, strict=False))).items()))
        best = max(records, key=lambda rate: score(records[rate], metric))  # the lowest, if all diverged
        if all(record.status == "failed" for record in records.values()):
            break
        if best == min(records):
            rates = [best / factor, best / factor**2]
        elif best == max(records):
            rates = [best * factor, best * factor**2]
        else:
            rates = []
    return records


def best_rate(records: Mapping[float, Record], metric: str) -> float:
    """Where the best rate lies between those tried, by the metric and by the loss, which is less noisy."""
    return math.sqrt(_summit(records, metric) * _summit(records, "loss"))


def _summit(records: Mapping[float, Record], metric: str) -> float:
    """The top of the parabola, in log rate, through the best result and its two neighbours."""
    rates = sorted(records)
    heights = [score(records[rate], metric)[0] for rate in rates]
    top = heights.index(max(heights))
    if top in (0, len(rates) - 1):
        return rates[top]
    below, above = (math.log(rates[side] / rates[top]) for side in (top - 1, top + 1))
    fall_below, fall_above = heights[top] - heights[top - 1], heights[top] - heights[top + 1]
    if math.inf in (fall_below, fall_above):  # the limit as that neighbour's fall grows
        return rates[top] * math.exp((below if fall_above == math.inf else above) / 2)
    shift = (fall_below * above**2 - fall_above * below**2) / (2 * (fall_below * above - fall_above * below))
    return rates[top] * math.exp(shift)
