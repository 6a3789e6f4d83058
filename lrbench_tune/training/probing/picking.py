"""Detects whether a loss picks among the examples, as hard-example mining does, or only ignores padding."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from lrbench_tune.training.probing.rules import Question, failure_rules_out
from lrbench_tune.training.randomness import seeded
from lrbench_tune.training.scoring.classes import class_scores, has_labels
from lrbench_tune.training.scoring.criteria import NEGLIGIBLE, LossTerm, bare_criterion
from lrbench_tune.training.scoring.evaluation import forward_with_terms
from lrbench_tune.training.scoring.forward import Predictor


def detect_example_picking(predict: Predictor, batch: Any) -> list[str]:
    """Set `wiring.picks`, and return any warnings.

    Padding is the same whatever the model outputs. So labels that come and go with its weights are being picked.
    """
    if bare_criterion(predict.loss) and not (predict.wiring.model_has_loss or predict.task.step):
        return []
    weights = [weight for weight in predict.model.parameters() if weight.requires_grad and not is_lazy(weight)]
    own = [weight.data for weight in weights]
    rules = {"under other weights": partial(_compare_under_noise, predict, batch, weights)}
    Question("Does the loss pick its examples?").first_answer(rules)
    for weight, values in zip(weights, own, strict=True):
        weight.data = values
    if not predict.wiring.picks:
        return []
    return ["The loss picks examples by the model's outputs, so accuracy counts every label but its ignore_index."]


@failure_rules_out()  # it need not bear such weights
def _compare_under_noise(predict: Predictor, batch: Any, weights: list[torch.nn.Parameter]) -> None:
    labels, terms = _counted_labels(predict, batch)
    for noise in (0.1, 1):
        for weight in weights:
            weight.data = weight.data + noise * torch.randn_like(weight)
        new_labels, new_terms = _counted_labels(predict, batch)
        if len(labels) != len(new_labels) or not all(map(torch.equal, labels, new_labels)):
            predict.revise(picks="labels")
        elif not predict.wiring.picks and any(map(_picks_others, terms, new_terms)):
            predict.revise(picks="losses")


def _counted_labels(predict: Predictor, batch: Any) -> tuple[list[Tensor], list[LossTerm]]:
    with seeded("picking", device=predict.device):
        passed, terms = forward_with_terms(predict, batch)
        if not passed.loss.isfinite():
            raise FloatingPointError("the loss is not finite")
        if terms := list(filter(has_labels, terms)):
            return [term.target for term in terms], terms
        scores = class_scores(predict, passed, ())
        return ([scores[1]] if scores else []), []


def _picks_others(first: LossTerm, second: LossTerm) -> bool:
    are_significant = torch.minimum(first.result, second.result) > NEGLIGIBLE
    return bool((((first.grad == 0) != (second.grad == 0)) & are_significant).any())
