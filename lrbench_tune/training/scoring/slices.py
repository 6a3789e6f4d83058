"""Computes each metric on fixed slices of a data set, during the evaluation that is made anyway.

Example i belongs to slice i mod 61, whatever the model. Two runs' differences, slice by slice, show how much their
comparison owes to the choice of examples. A metric that cannot be sliced is left out: no run fails for it.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from lrbench_tune.training.data.batches import concat_batches, example_count, is_table, map_tensors, rows_of
from lrbench_tune.training.process import upcast
from lrbench_tune.training.randomness import seeded
from lrbench_tune.training.scoring.classes import Scores
from lrbench_tune.training.scoring.criteria import LossTerm

_SLICES = 61  # a prime, so that data that cycles through its classes still mixes
_MIN_SLICES = 5
_MIN_EXAMPLES_PER_SLICE = 30  # for a user's function, since an AUC or an F1 needs each class
REST = -1  # the part of a loss that is none of its criteria


class Slices:
    """Accumulates each metric by slice, over the batches of one evaluation."""

    def __init__(self) -> None:
        self.summed: set[int] = set()  # the loss's parts that are sums. Their slices are scaled to the whole set.
        self._sums: dict[str, dict[int, Tensor]] = {}  # by metric and part: each slice's total, divisor and examples
        self._computed: dict[str, list[float]] = {}
        self._batch_losses: list[Tensor] = []
        self._failed: set[str] = set()
        self._first = self._end = 0  # the latest batch's examples

    def add_loss(self, examples: int, loss: Tensor, terms: Sequence[LossTerm]) -> None:
        """Add a batch's loss. Call this first for each batch, since it advances the position in the data set."""
        self._first, self._end = self._end, self._end + examples
        with self._dropping_on_error("loss"):
            rest = upcast(loss).nan_to_num(0)  # a batch of nothing but padding has no loss
            self._batch_losses.append(rest)
            for index, term in enumerate(terms):
                value, divisor = term.value.nan_to_num(0), term.divisor
                self._add("loss", index, self._spread(value * divisor, _elements(term)), self._divisors(term))
                rest = rest - value
            even = rest.new_ones(examples)
            self._add("loss", REST, rest * even, even)
            self._add("rest", REST, rest * even / examples, even)

    def add_classes(self, scores: Scores) -> None:
        """Add the latest batch's top-1 and top-5 hits."""
        with self._dropping_on_error("accuracy", "top5"):
            logits, labels = scores
            hits = logits.topk(min(5, logits.shape[1])).indices == labels[:, None]
            for name, hit in (("accuracy", logits.argmax(1) == labels), ("top5", hits.any(1))):
                self._add(name, 0, self._by_example(hit), self._by_example(labels >= 0))

    def compute(self, name: str, function: Callable[..., Any], batches: Sequence[Any]) -> None:
        """Apply a function of outputs and targets to each slice, using fewer slices if they would be too small."""
        with suppress(Exception), warnings.catch_warnings(action="ignore"), torch.no_grad(), seeded("slices"):
            whole = concat_batches(batches)
            count = min(_SLICES, example_count(whole) // _MIN_EXAMPLES_PER_SLICE) if is_table(whole) else 0
            parts = (map_tensors(torch.clone, rows_of(whole, slice(first, None, count))) for first in range(count))
            if count >= _MIN_SLICES:
                self._computed[name] = [float(function(*part)) for part in parts]

    def result(self) -> dict[str, list[float]]:
        """Return each metric's values by slice, unless they failed, are not finite or are too few."""
        sliced = {name: self._ratios(name) for name in ("accuracy", "top5") if name in self._sums} | self._computed
        with self._dropping_on_error("loss"):
            sliced["loss"] = self._losses()
        return {
            name: [float(f"{value:.6g}") for value in values]
            for name, values in sliced.items()
            if name not in self._failed and len(values) >= _MIN_SLICES and all(map(math.isfinite, values))
        }

    def _losses(self) -> list[float]:
        """Return each slice's loss: from the criteria if they explain it, else by the loss function, else by batch."""
        parts, losses, is_sum = self._sums["loss"], torch.stack(self._batch_losses).cpu(), REST in self.summed
        is_explained = float(parts[REST][0].abs().sum()) <= 1e-5 * self._end * float(losses.abs().mean())
        if not is_explained and (computed := self._computed.get("loss")):
            return [value * len(computed) if is_sum else value for value in computed]
        if len(parts) > 1:
            if is_sum:
                parts |= self._sums["rest"]
            return self._ratios("loss", self.summed)
        scale = len(losses) if is_sum else 1
        return [scale * float(losses[first::_SLICES].mean()) for first in range(min(_SLICES, len(losses)))]

    def _ratios(self, name: str, summed: Any = ()) -> list[float]:
        """Return total / divisor for each slice that has a label."""
        values, is_labelled = torch.zeros(_SLICES, dtype=torch.float64), torch.zeros(_SLICES, dtype=torch.bool)
        for part, sums in self._sums[name].items():
            total, divisor, examples = sums.cpu()
            divisor = examples / self._end if part in summed else divisor
            values += torch.where(divisor > 0, total / divisor, 0)
            is_labelled |= (divisor > 0) & (part != REST)
        return values[is_labelled].tolist()

    def _add(self, name: str, part: int, totals: Tensor, divisors: Tensor) -> None:
        columns = torch.stack([totals, divisors, torch.ones_like(totals)])
        sums = self._sums.setdefault(name, {}).setdefault(part, columns.new_zeros(3, _SLICES))
        sums.index_add_(1, torch.arange(self._first, self._end, device=sums.device) % _SLICES, columns)

    def _divisors(self, term: LossTerm) -> Tensor:
        """Share the term's divisor among the examples: by their labels if it is a mean over those, or else evenly."""
        weights, divisor = upcast(term.label_weights), term.divisor
        if not term.is_mean and not torch.isclose(weights.sum(), divisor, rtol=1e-3):
            weights = upcast(term.counted)
            if not torch.isclose(weights.sum(), divisor, rtol=1e-3):
                weights = weights.new_ones(self._end - self._first)
        return self._spread(divisor, weights)

    def _spread(self, total: Tensor, shares: Tensor) -> Tensor:
        sums = self._by_example(shares)
        return (total * sums / sums.sum()).nan_to_num(0)

    def _by_example(self, values: Tensor) -> Tensor:
        """Sum the values in one equal run per example, which is exact if all examples have as many labels."""
        values, examples = upcast(values).flatten(), self._end - self._first
        return torch.cat([values, values.new_zeros(-len(values) % examples)]).reshape(examples, -1).sum(1)

    @contextmanager
    def _dropping_on_error(self, *names: str) -> Iterator[None]:
        try:
            with torch.no_grad():
                yield
        except Exception:
            self._failed.update(names)


def _elements(term: LossTerm) -> Tensor:
    if term.result.ndim:
        return term.result * term.grad
    arguments = term.arguments | {"size_average": None, "reduce": None, "reduction": "none"}
    elements: Tensor = term.criterion(**map_tensors(lambda t: t.float() if t.is_floating_point() else t, arguments))
    return elements
