"""Detects the form in which a user's metric must get the output and the target."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lrbench_tune.training.data.batches import concat_batches, map_tensors
from lrbench_tune.training.probing.outputs import differ_by_last_dim, try_reshape
from lrbench_tune.training.probing.rules import DoesNotApply, Question, failure_rules_out
from lrbench_tune.training.scoring.evaluation import forward_with_terms, metric_arguments
from lrbench_tune.training.scoring.forward import Predictor, Reshape, flatten_labels, squeeze_last, unchanged

_SHUFFLES = 8


def detect_metric_form(predict: Predictor, samples: list[Any]) -> None:
    """Set `wiring.for_metric`. The arguments are reshaped only if the metric would otherwise fail or broadcast."""
    compute: Any = predict.task.goal.compute
    if not compute:
        return
    pairs = [metric_arguments(predict.task.goal.name, *forward_with_terms(predict, sample)) for sample in samples]
    output, target = map_tensors(Tensor.cpu, concat_batches(pairs) or pairs[0])
    if not (isinstance(output, Tensor) and isinstance(target, Tensor)):
        return

    def function(*pair: Any) -> Any:
        return compute.clone().update(*pair) if hasattr(compute, "update") else compute(*pair)

    has_extra_dim = differ_by_last_dim(output, target) or (target.shape[1:] == (1,) and output.shape != target.shape)
    forms: dict[str, Reshape] = {"as they are": unchanged}
    if has_extra_dim:
        forms["without the column"] = squeeze_last
    if predict.wiring.for_loss is flatten_labels:
        forms["with the labels flattened"] = flatten_labels
    question = Question("How does the metric take the output and the target?")

    def working(forms: Mapping[str, Reshape]) -> Iterator[Reshape]:
        return question.answers(
            {name: partial(try_reshape, function, each, output, target) for name, each in forms.items()}
        )

    found = list(working(forms))
    if len(found) > 1 and has_extra_dim:
        found = [form for form in found if _depends_on_pairing(function, *form(output, target))] or found
    if found:
        predict.revise(for_metric=found[0])
        return
    with_integer_labels = {f"{name}, as integers": partial(_with_integer_labels, each) for name, each in forms.items()}
    predict.revise(for_metric=next(working(with_integer_labels), unchanged))


def _depends_on_pairing(function: Callable[[Any, Any], Any], output: Tensor, target: Tensor) -> bool:
    """Return whether shuffling the targets changes the metric.

    If it does not, the metric broadcasts every output against every target. BroadcastWatch cannot see that in NumPy.
    """

    def order_matters(scores: Tensor) -> bool:
        with failure_rules_out(), warnings.catch_warnings(action="ignore"):
            values = [float(function(scores.clone(), target[torch.randperm(len(target))])) for _ in range(_SHUFFLES)]
        if not max(values) - min(values) > 1e-4 * abs(values[0]):
            raise DoesNotApply("shuffling the targets changes nothing")
        return True

    rules = {  # a new model's outputs may be all alike
        "on the model's outputs": partial(order_matters, output),
        "on random logits": partial(order_matters, torch.randn(output.shape)),
        "on random probabilities": partial(order_matters, torch.rand(output.shape)),
    }
    return bool(Question("Does the metric pair each output with its target?").first_answer(rules))


def _with_integer_labels(form: Reshape, output: Any, target: Any) -> tuple[Any, Any]:
    """Reshape the pair with whole labels cast to integers: a binary loss wants floats, but torchmetrics integers."""
    return form(output, target.long() if torch.equal(target, target.long().to(target.dtype)) else target)
