"""Computes a model's metrics on a data set, as if that had all been one batch."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.batches import concat_batches, example_count, map_tensors, tensors_in
from lrbench_tune.training.data.sources import Batches, Cursor
from lrbench_tune.training.process import upcast
from lrbench_tune.training.randomness import seeded
from lrbench_tune.training.scoring.classes import class_counts, class_metrics, class_scores
from lrbench_tune.training.scoring.criteria import CriterionWatch, LossTerm
from lrbench_tune.training.scoring.forward import ForwardPass, Predictor
from lrbench_tune.training.scoring.slices import REST, Slices

_BATCHES_FOR_BATCH_NORM = 20  # as steady as the running mean at its usual momentum of 0.1
_MAX_JOINED_BYTES = 256 << 20
_MAX_TERMS = 8  # more are a loop over examples, not the parts of a loss


def evaluate(
    predict: Predictor, batches: Batches, max_batches: int | None = None, slices: Slices | None = None
) -> dict[str, float]:
    """Return the loss, the task's own metric, and for classification accuracy, top5 and the confidences."""
    loss, own, counts = _Loss(predict, slices), _UserMetric(predict, slices), None
    with evaluating(predict), seeded("evaluation", device=predict.device):
        source: Iterable[Any] = itertools.islice(batches.epoch(seed=0, number=0), max_batches)
        if predict.wiring.joins_batches:
            source = list(source)
            whole = concat_batches(source)
            source = source if whole is None else [whole]
        for batch in source:
            passed, terms = forward_with_terms(predict, batch)
            loss.add(batch, passed, terms)
            own.add(passed, terms)
            if scores := class_scores(predict, passed, terms):
                counts = class_counts(*scores) if counts is None else _sum_of(counts, class_counts(*scores))
                if slices:
                    slices.add_classes(scores)
        metrics = {"loss": loss.result()}
        if counts is not None:
            metrics |= class_metrics(counts.cpu())
        return metrics | own.result()


def loss_over(predict: Predictor, batches: Iterable[Any]) -> tuple[float, float]:
    """Combine the batches' losses without recomputing them. Return the total, and its part outside any criterion."""
    loss = _Loss(predict)
    for batch in batches:
        loss.add(batch, *forward_with_terms(predict, batch))
    parts = loss.parts()
    return sum(parts.values()), parts[REST]


def forward_with_terms(predict: Predictor, batch: Any) -> tuple[ForwardPass, list[LossTerm]]:
    """Run a batch for evaluation, and return the forward pass and the terms of its loss."""
    watch = CriterionWatch(predict.wiring.needs_gradients)
    with predict.scoring():
        passed = predict(batch, watch)
    return passed._replace(loss=passed.loss.detach().reshape(())), watch.terms(passed.loss)


def metric_arguments(name: str, passed: ForwardPass, terms: Sequence[LossTerm]) -> Any:
    """Return the output and the target for a metric. If a step returns neither, they are those of its criterion."""
    pair = passed[1:]
    if pair[0] is None or pair[1] is None:
        if len(terms) != 1:
            raise InputError(f"{name} needs outputs. Have a step return (loss, output, target).")
        pair = terms[0].scores, terms[0].target
    return map_tensors(_in_full_precision, pair)


@contextmanager
def evaluating(predict: Predictor) -> Iterator[None]:
    """Put the task's modules in eval mode for the block. Compiled code runs eagerly, so that its criteria show."""
    parts = [part for part in (predict.model, predict.loss, *predict.outside) if isinstance(part, nn.Module)]
    modes = [(module, module.training) for part in parts for module in part.modules()]
    for part in parts:
        part.eval()
    try:
        with torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for module, training in modes:
            module.training = training


def refit_batch_norm(predict: Predictor, batches: Batches) -> None:
    """Re-estimate the batch-norm statistics, for weights other than those that trained. Frozen layers keep theirs."""
    layers = [layer for layer in predict.model.modules() if isinstance(layer, _BatchNorm) and layer.training]
    if not layers:
        return
    momenta, cursor = [layer.momentum for layer in layers], Cursor(batches, seed=0)
    for layer in layers:
        layer.reset_running_stats()
        layer.momentum = None  # a plain mean
    with seeded("batch norm", device=predict.device), predict.scoring():
        for _ in range(_BATCHES_FOR_BATCH_NORM):
            predict(cursor.take())
    for layer, momentum in zip(layers, momenta, strict=True):
        layer.momentum = momentum


def _examples_in(batch: Any, passed: ForwardPass) -> int:
    return example_count(batch if passed.target is None else passed.target)


def _sum_of(first: Tensor, second: Tensor) -> Tensor:
    """Add two tables of class counts. Their lengths may differ, as when the classes are a batch's own positions."""
    classes = max(len(first), len(second))
    return F.pad(first, (0, 0, 0, classes - len(first))) + F.pad(second, (0, 0, 0, classes - len(second)))


class _Loss:
    """Combines batches' losses: each term is averaged by its own divisor, and the rest by examples unless a sum."""

    def __init__(self, predict: Predictor, slices: Slices | None = None) -> None:
        self._predict, self._slices = predict, slices
        self._sums: dict[int, Tensor] = {}  # by term: value × divisor, divisor, and 1 for each batch that it averaged
        self._rest: Tensor | float = 0.0
        self._rest_sum: Tensor | float = 0.0
        self._examples = self._batches = self._bytes = 0
        self._outputs: list[Any] | None = [] if predict.wiring.joins_outputs else None

    def add(self, batch: Any, passed: ForwardPass, terms: Sequence[LossTerm]) -> None:
        if len(terms) > _MAX_TERMS:
            terms = ()
        rest = upcast(passed.loss)
        for index, term in enumerate(terms):
            divisor, value = term.divisor, term.value
            is_averaged = (divisor != 1) | term.is_mean
            sums = torch.stack([torch.where(divisor > 0, value * divisor, 0), divisor, upcast(is_averaged)])
            self._sums[index] = self._sums.get(index, 0) + sums
            rest = torch.where(divisor > 0, rest - value, 0)  # a batch of nothing but padding has no loss
        examples = _examples_in(batch, passed)
        if self._slices:
            self._slices.add_loss(examples, passed.loss, terms)
        self._rest, self._rest_sum = self._rest + rest * examples, self._rest_sum + rest
        self._examples, self._batches = self._examples + examples, self._batches + 1
        if self._outputs is not None:
            self._outputs.append(map_tensors(Tensor.detach, passed[1:]))
            self._bytes += sum(tensor.nbytes for tensor in tensors_in(passed[1:]))
            if self._bytes > _MAX_JOINED_BYTES:
                self._outputs = None

    def result(self) -> float:
        if self._slices:
            self._slices.summed = self._summed()
        if self._outputs and (whole := concat_batches(self._outputs)) is not None:
            with suppress(RuntimeError, ValueError, IndexError), torch.no_grad(), self._predict.autocast():
                if self._slices:
                    self._slices.compute("loss", self._predict.score, self._outputs)
                return float(self._predict.score(*whole))  # unless it knows only its own batch size
        return sum(self.parts().values())

    def parts(self) -> dict[int, float]:
        sums, summed = {index: each.tolist() for index, each in self._sums.items()}, self._summed()
        if not self._examples or (sums and not any(divisor for _, divisor, _ in sums.values())):
            raise InputError("The validation or test data has no labelled example. Check its source.")
        sums[REST] = [float(self._rest_sum if REST in summed else self._rest), self._examples, None]
        return {part: total if part in summed else total / by for part, (total, by, _) in sums.items() if by}

    def _summed(self) -> set[int]:
        if self._examples == self._batches:  # of one example, a sum looks like a mean
            return set()
        summed = {index for index, each in self._sums.items() if not each[2]}
        return summed | {REST} if self._predict.wiring.sums_rest else summed


class _UserMetric:
    """Computes the task's own metric, whether that is a function of the whole set or a torchmetrics object."""

    def __init__(self, predict: Predictor, slices: Slices | None) -> None:
        self._metric, self._reshape, self._slices = predict.task.goal, predict.wiring.for_metric, slices
        self._pairs: list[Any] = []
        self._bytes = 0
        self._running: Any = None  # a torchmetrics object
        if hasattr(self._metric.compute, "update"):
            self._running = copy.deepcopy(self._metric.compute).to(predict.device)  # type: ignore[union-attr]
            self._running.reset()

    def add(self, passed: ForwardPass, terms: Sequence[LossTerm]) -> None:
        if not self._metric.compute:
            return
        pair = self._reshape(*metric_arguments(self._metric.name, passed, terms))
        self._bytes += sum(tensor.nbytes for tensor in tensors_in(pair) if tensor.layout is torch.strided)
        if self._running is not None and self._bytes > _MAX_JOINED_BYTES:  # they were kept only for the slices
            self._slices, self._pairs = None, []
        if self._running is None or self._slices:
            self._pairs.append(map_tensors(Tensor.cpu, pair))
        if self._running is not None:
            self._running.update(*pair)

    def result(self) -> dict[str, float]:
        name, compute = self._metric.name, self._metric.compute
        if not compute:
            return {}
        if self._slices:
            self._slices.compute(name, compute if self._running is None else self._compute_afresh, self._pairs)
        if self._running is not None:
            value = self._running.compute()
        elif (whole := concat_batches(self._pairs)) is None:
            raise InputError(
                f"{name} is computed on the whole set, but the batches' outputs differ in shape or are not tensors. "
                "Pad them to one length, flatten them in forward=, or give a torchmetrics object."
            )
        else:
            value = compute(*whole)
        try:
            return {name: float(value)}
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name} must be one number; got {value!r:.80}. Average it, or pick one.") from None

    def _compute_afresh(self, output: Any, target: Any) -> Any:
        running: Any = copy.deepcopy(self._metric.compute)
        running.cpu().reset()
        running.update(output, target)
        return running.compute()


def _in_full_precision(tensor: Tensor) -> Tensor:
    return tensor.detach().float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor.detach()
