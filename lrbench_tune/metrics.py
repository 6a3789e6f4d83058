"""What each metric's name means for a comparison."""

import re

_FRACTIONS = frozenset({"accuracy", "top5"})
_LOSSES = {"loss", "error", "err", "perplexity", "ppl", "nll", "bpc", "mse", "mae", "rmse", "mape", "wer", "cer", "fid"}
_LOWER_IS_BETTER = _LOSSES | {"std", "step", "steps", "params", "seconds"}


def higher_is_better(metric: str) -> bool:
    return _LOWER_IS_BETTER.isdisjoint(re.split(r"[\W_]", metric.lower()))


def is_fraction(metric: str) -> bool:
    """Whether the metric is a share of the examples, and so is shown in per cent."""
    return metric.removeprefix("best_").removeprefix("test_") in _FRACTIONS


def merit(metric: str, value: float) -> float:
    """The value, signed so that more is always better."""
    return value if higher_is_better(metric) else -value


def meets(metric: str, value: float | None, target: float) -> bool:
    return value is not None and merit(metric, value) >= merit(metric, target)
