"""Defines the metric by which runs are compared: its name, its direction, and how it is computed."""

import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal

from lrbench_tune.errors import InputError, check_name, check_number

Mode = Literal["min", "max"]

RESERVED = ("step", "lr", "best_step", "steps_to_target", "policy_params", "done")  # names of other results
TRAINING_LOSS = "training_loss"  # a script's, as read at `backward`, over the last quarter of a trial
_FRACTIONS = frozenset({"accuracy", "top5"})
_COSTS = frozenset({"best_step", "steps_to_target", "policy_params"})
_LOSS = re.compile(r".*loss|errors?|err|entropy|perplexity|ppl|nll|bpc|r?mse|mae|s?mape|wer|cer")
_ACCURACY = re.compile(r"accuracy|acc\d*")
_NEGATION = re.compile(r"neg|negative|minus|inverse")
# Further names with one customary direction. They serve where a bare name stands for a Metric.
_CUSTOMARY_MIN = re.compile(r"fid|std|seconds|brier|ece|crps|rmsle|regret|distance|cost")
_CUSTOMARY_MAX = re.compile(
    r"top\d+|confidence|f1|f2|fscore|auc|auroc|auprc|ap|map|precision|recall|sensitivity|specificity|m?iou|dice|"
    r"jaccard|bleu|rouge[12l]?|meteor|ndcg|mrr|r2|psnr|ssim|mcc|kappa|pearsonr?|spearmanr?|corr|correlation|rewards?|"
    r"rew|returns?|fitness|quality"
)
_BARE_SCORE = re.compile(r"((val|valid|validation|eval|dev|test|best|mean|final)[\W_]*)*score", re.IGNORECASE)


@dataclass(frozen=True)
class Metric:
    """Names the number by which runs are compared, and says whether lower or higher is better.

    Attributes:
        name: Keys the results. For a Script it is also the label under which that prints or logs the number.
        compute: For a Task: from the outputs and targets of the whole validation set to a number, or a
            torchmetrics object.
        mode: "min" or "max". It may be left out only if the name is plainly a loss, an error or an accuracy,
            or if a torchmetrics object knows it.
        pattern: For a Script: a regular expression whose one group is the number, in place of the label.
        fraction: Whether it is a share of the examples, which is shown in per cent and has a binomial error.
            By default only the built-in accuracies are.
    """

    name: str
    compute: Callable[[Any, Any], Any] | None = field(default=None, repr=False)
    _: KW_ONLY
    mode: Mode | None = None
    pattern: str | None = None
    fraction: bool | None = None

    def __post_init__(self) -> None:
        check_name("metric", self.name)
        if self.compute is not None and not callable(self.compute):
            raise InputError('A metric is written as lt.Metric("f1", function, mode="max"). Give mode by its name.')
        declared = {True: "max", False: "min", None: None}[getattr(self.compute, "higher_is_better", None)]
        mode = self.mode or declared or _plain_mode(self.name)
        if mode is None:
            raise InputError(
                f"Is a lower or a higher {self.name} better? Say so with --mode min or --mode max, "
                f'or with lt.Metric({self.name!r}, mode="min") or mode="max".'
            )
        if mode not in ("min", "max"):
            raise InputError(f'A metric\'s mode is "min" or "max"; got {mode!r:.40}.')
        object.__setattr__(self, "mode", mode)
        if self.fraction is None:
            object.__setattr__(self, "fraction", self.compute is None and _stem(self.name) in _FRACTIONS)

    @property
    def curve_name(self) -> str:
        """The name under which each evaluation reports it."""
        return "accuracy" if self.name == "best_accuracy" and self.fraction else self.name

    @property
    def is_customary(self) -> bool:
        """Whether the name alone is enough to rebuild this metric."""
        return customary_mode(self.name) is not None and self == as_metric(self.name)

    def merit(self, value: float) -> float:
        """Return the value signed so that higher is always better."""
        return value if self.mode == "max" else -value

    def meets(self, value: float | None, target: float) -> bool:
        return value is not None and self.merit(value) >= self.merit(target)

    def check_target(self, target: float) -> None:
        check_number("target", target)
        if self.fraction and not 0 <= target <= 1:
            raise InputError(
                f"A target for {self.name} is a fraction from 0 to 1: write 99.1% as 0.991; got {target:g}."
            )

    def beside(self, other: "str | Metric") -> "Metric":
        """Return another metric of the same runs. This one's test_ and best_ forms inherit its direction."""
        return replace(self, name=other) if isinstance(other, str) and self._covers(other) else as_metric(other)

    def is_fraction(self, name: str) -> bool:
        """Return whether the metric of that name, in the same runs, is a fraction from 0 to 1."""
        return bool(self.fraction) if self._covers(name) else _stem(name) in _FRACTIONS

    def falls(self, name: str) -> bool:
        """Return whether the metric of that name, in the same runs, is known to be better when lower."""
        return (self.mode if self._covers(name) else customary_mode(name)) == "min"

    def _covers(self, name: str) -> bool:
        return _stem(name) == _stem(self.name)


def as_metric(metric: str | Metric) -> Metric:
    """Convert a name to a Metric, or raise InputError if it has no customary direction."""
    if isinstance(metric, Metric):
        return metric
    check_name("metric", metric)
    return Metric(metric, mode=customary_mode(metric))


@lru_cache
def stored_metric(name: str, mode: Mode | None = None) -> Metric:
    """Rebuild a Metric from stored results.

    A mode is stored unless the metric is customary. Format 1 stored none, and maximised unknown names.
    """
    return Metric(name, mode=mode, fraction=False) if mode else Metric(name, mode=customary_mode(name) or "max")


@lru_cache
def customary_mode(name: str) -> Mode | None:
    """Return the direction in which a metric of this name is usually better, or None if the name does not tell."""
    words = words_in(name)
    if name in _COSTS:
        return "min"
    if any(map(_NEGATION.fullmatch, words)):
        return None
    if any(_LOSS.fullmatch(word) or _CUSTOMARY_MIN.fullmatch(word) for word in words):
        return "min"
    rises = any(_ACCURACY.fullmatch(word) or _CUSTOMARY_MAX.fullmatch(word) for word in words)
    return "max" if rises or _BARE_SCORE.fullmatch(name) else None


def binomial_variance(fraction: float, examples: int) -> float:
    """Return the variance that an accuracy has from the sampling of its examples alone."""
    return fraction * (1 - fraction) / examples


def _plain_mode(name: str) -> Mode | None:
    words = words_in(name)
    is_loss, is_accuracy = any(map(_LOSS.fullmatch, words)), any(map(_ACCURACY.fullmatch, words))
    return customary_mode(name) if is_loss != is_accuracy else None


def words_in(name: str) -> list[str]:
    """Split a name into lower-case words, at punctuation, underscores and camelCase."""
    return [word.lower() for word in re.split(r"[\W_]|(?<=[a-z])(?=[A-Z])", name)]


def _stem(name: str) -> str:
    return name if name in _COSTS else name.removeprefix("test_").removeprefix("best_")
