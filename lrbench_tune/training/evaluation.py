"""The metrics of one model on one data set."""

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from lrbench_tune.errors import InputError
from lrbench_tune.training.data import Batches, Cursor, tensors_in
from lrbench_tune.training.forward import Prediction, Predictor
from lrbench_tune.training.randomness import seeded

_BATCHES_FOR_BATCH_NORM = 20  # as steady as the running mean at its usual momentum of 0.1


@torch.no_grad()
def evaluate(predict: Predictor, batches: Batches, device: torch.device) -> dict[str, float]:
    """The loss, and for classification accuracy, top5 and the confidences. Training is not disturbed."""
    modes = [(module, module.training) for module in predict.model.modules()]
    predict.model.eval()
    loss = torch.zeros(2, dtype=torch.float64, device=device)  # weighted sum, weight
    tally: Tensor | None = None
    with seeded("evaluation", device=device):
        for batch in batches.epoch(seed=0, number=0):
            prediction = predict(batch)
            scores = predict.class_scores(prediction)
            weight = torch.as_tensor(_weight(prediction, scores), device=device)
            loss += torch.stack([torch.where(weight > 0, prediction.loss.double() * weight, 0), weight.double()])
            if scores:
                tally = _tally(*scores) if tally is None else tally + _tally(*scores)
    for module, training in modes:
        module.training = training
    if not loss[1]:
        raise InputError("The validation or test data has no labelled example. Check its source.")
    return {"loss": float(loss[0] / loss[1])} | ({} if tally is None else _class_metrics(tally.cpu()))


@torch.no_grad()
def refit_batch_norm(predict: Predictor, batches: Batches, device: torch.device) -> None:
    """Estimate its statistics anew, for weights other than those that trained. Frozen layers keep theirs."""
    layers = [layer for layer in predict.model.modules() if isinstance(layer, _BatchNorm) and layer.training]
    if not layers:
        return
    momenta, cursor = [layer.momentum for layer in layers], Cursor(batches, seed=0)
    for layer in layers:
        layer.reset_running_stats()
        layer.momentum = None  # a plain mean
    with seeded("batch norm", device=device):
        for _ in range(_BATCHES_FOR_BATCH_NORM):
            predict(cursor.take())
    for layer, momentum in zip(layers, momenta, strict=True):
        layer.momentum = momentum


def _weight(prediction: Prediction, scores: tuple[Tensor, Tensor] | None) -> Tensor | int:
    """How many terms a batch's loss averages. Negative labels mark padding."""
    _, output, target = prediction
    if scores:
        return (scores[1] >= 0).sum()
    if output is None and isinstance(target, Tensor) and not target.is_floating_point():  # the model's own loss
        return (target >= 0).sum()
    return next((len(tensor) for tensor in tensors_in(target) if tensor.ndim), 1)


def _tally(logits: Tensor, labels: Tensor) -> Tensor:
    """A row per class: examples, top-5 hits, hits, and the sum and sum of squares of the hits' confidence."""
    classes = logits.shape[1]
    confidence, predicted = logits.float().softmax(1).max(1)
    hit = (predicted == labels).double()
    in_top5 = (logits.topk(min(5, classes)).indices == labels[:, None]).any(1)
    columns = ((labels >= 0).double(), in_top5.double(), hit, hit * confidence, hit * confidence.double() ** 2)
    return hit.new_zeros(classes, len(columns)).index_add_(0, labels.clamp(min=0), torch.stack(columns, 1))


def _class_metrics(tally: Tensor) -> dict[str, float]:
    examples, in_top5, hits, confidence, squares = tally.sum(0).tolist()
    metrics = {"accuracy": hits / examples, "top5": in_top5 / examples}
    if hits:
        with_hits = tally[tally[:, 2] > 0]
        metrics["confidence"] = confidence / hits
        metrics["confidence_std"] = max(0.0, squares / hits - (confidence / hits) ** 2) ** 0.5
        metrics["class_confidence_std"] = float((with_hits[:, 3] / with_hits[:, 2]).std(correction=0))
    return metrics
