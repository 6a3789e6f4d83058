"""What each metric's name means for a comparison."""

import re
from functools import lru_cache

_FRACTIONS = frozenset({"accuracy", "top5"})
_COSTS = frozenset({"best_step", "steps_to_target", "policy_params"})
_LOSS_WORD = re.compile(r".*loss|error|err|entropy|perplexity|ppl|nll|bpc|r?mse|mae|mape|wer|cer|fid|std|seconds")


@lru_cache
def higher_is_better(metric: str) -> bool:
    words = re.split(r"[\W_]|(?<=[a-z])(?=[A-Z])", metric)
    return metric not in _COSTS and not any(_LOSS_WORD.fullmatch(word.lower()) for word in words)


def curve_name(metric: str) -> str:
    """The name under which each evaluation reports it."""
    return "accuracy" if metric == "best_accuracy" else metric


def is_fraction(metric: str) -> bool:
    """Whether the metric is a share of the examples, and so is shown in per cent."""
    return metric.removeprefix("best_").removeprefix("test_") in _FRACTIONS


def binomial_variance(fraction: float, examples: int) -> float:
    """Of an accuracy, from the choice of examples alone."""
    return fraction * (1 - fraction) / examples


def merit(metric: str, value: float) -> float:
    """The value, signed so that more is always better."""
    return value if higher_is_better(metric) else -value


def meets(metric: str, value: float | None, target: float) -> bool:
    return value is not None and merit(metric, value) >= merit(metric, target)
