"""Which of several single runs is the better."""

import math
from collections.abc import Mapping
from typing import TypeVar

from lrbench_tune.metrics import Metric
from lrbench_tune.results.record import Record

K = TypeVar("K")


def score(record: Record, metric: Metric) -> tuple[float, float]:
    """Orders records from worst to best. Accuracies are often equal on small data; the loss then decides."""
    if metric.name not in record.metrics:
        return -math.inf, -math.inf
    return metric.merit(record.metrics[metric.name]), -record.metrics.get("loss", 0)


def highest(scores: Mapping[K, tuple[float, float]]) -> K:
    """Return the best key, or the first if none trained. Of equals it is the middle one, to avoid an extreme."""
    top = max(scores.values())
    equals = [key for key in scores if scores[key] == top]
    return equals[0 if -math.inf in top else len(equals) // 2]
