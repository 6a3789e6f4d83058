"""Computes accuracy and confidence, over only the labels that the loss counts."""

from collections.abc import Sequence
from contextlib import suppress

import torch
import torch.nn.functional as F
from torch import Tensor

from lrbench_tune.training.process import upcast
from lrbench_tune.training.scoring.criteria import BINARY_CRITERIA, CLASS_CRITERIA, LossTerm
from lrbench_tune.training.scoring.forward import ForwardPass, Predictor

Scores = tuple[Tensor, Tensor]  # logits (labels × classes), and labels with -1 for those that do not count


def class_scores(predict: Predictor, passed: ForwardPass, terms: Sequence[LossTerm]) -> Scores | None:
    """Return a batch's logits and labels, or None if it has no classification, or several and no clear main one."""
    _, output, target = passed
    terms = [term for term in terms if term.criterion in (*CLASS_CRITERIA, *BINARY_CRITERIA)]
    ignored = [term.arguments["ignore_index"] for term in terms if term.criterion in CLASS_CRITERIA]
    if predict.wiring.picks == "losses":  # an example that the loss skips for being easy still counts
        terms = [term._replace(grad=torch.ones_like(term.grad)) for term in terms]
    elif predict.wiring.picks == "labels":  # the criteria saw only some of the labels
        terms = []
    are_tensors = isinstance(output, Tensor) and isinstance(target, Tensor)
    if are_tensors:
        is_row_per_label = output.ndim == 2 and output.shape[1] > 1 and target.shape == output.shape[:1]
        if is_row_per_label:
            terms = [term for term in terms if has_labels(term) and term.criterion in CLASS_CRITERIA]
        is_segmentation = output.ndim > 3 and len(terms) > 1
        if (is_row_per_label or is_segmentation) and (scores := _from_output(output, terms)):
            return scores
    if len(terms) == 1:
        return _from_term(terms[0])
    if are_tensors and not target.is_floating_point() and output.ndim == target.ndim + 1:
        return _from_shapes(predict, output.detach(), target, ignored)
    return None


def has_labels(term: LossTerm) -> bool:
    """Return whether the term scores class labels, rather than regression targets or a teacher's probabilities."""
    if term.criterion in CLASS_CRITERIA:
        return not term.target.is_floating_point()
    return term.criterion in BINARY_CRITERIA


def _from_output(output: Tensor, terms: Sequence[LossTerm]) -> Scores | None:
    """Pair the raw output, since a loss may add margins or a temperature, with the labels as the loss maps them."""
    for term in terms:
        if term.criterion in CLASS_CRITERIA and has_labels(term) and term.scores.shape == output.shape:
            logits = _as_logits(output.detach().movedim(1, -1).flatten(0, -2))
            return logits, term.target.long().masked_fill(~term.counted, -1).flatten()
    return None


def _from_term(term: LossTerm) -> Scores | None:
    scores, target = term.scores, term.target
    if term.criterion in BINARY_CRITERIA:  # each label is a question of its own
        logits = scores.float().logit() if term.criterion is F.binary_cross_entropy else scores
        labels = target.round().long().masked_fill(~term.counted, -1)
        return F.pad(logits.reshape(-1, 1).clamp(-1e4, 1e4), (1, 0)), labels.flatten()
    if scores.ndim < 2:
        return None
    labels = target.argmax(1) if target.is_floating_point() else target.long()
    if target.is_floating_point() and bool(target.sum(1).max() > 1.01):  # several labels, of which it ranks one
        return None
    return scores.movedim(1, -1).flatten(0, -2), labels.masked_fill(~term.counted, -1).flatten()


def _from_shapes(predict: Predictor, output: Tensor, target: Tensor, ignored: list[int]) -> Scores | None:
    """Find the logits and labels for a custom loss. A label is ignored if its gradient is 0 at near-uniform outputs."""
    axis = -1 if output.ndim <= 3 and output.shape[:-1] == target.shape else 1
    if output.shape[axis] < 2 or output.movedim(axis, -1).shape[:-1] != target.shape:
        return None
    labels = target.long()
    counted = (labels >= 0) & (labels < output.shape[axis])
    for label in ignored:
        counted &= labels != label
    if not (predict.task.step or predict.wiring.model_has_loss or predict.wiring.picks):
        with suppress(RuntimeError), torch.enable_grad():
            # A trace of the output breaks ties, so that a loss that picks the hardest examples shows itself.
            near_uniform = ((1 + output.tanh() / 16) / output.shape[axis]).requires_grad_()
            (grad,) = torch.autograd.grad(predict.score(near_uniform, target), near_uniform)
            is_counted = (grad != 0).any(axis)
            if torch.equal((grad < 0).sum(axis), is_counted.long()):  # it favours one class, however it maps the label
                labels, counted = grad.argmin(axis), is_counted
            counted &= is_counted
    return _as_logits(output.movedim(axis, -1).flatten(0, -2)), labels.masked_fill(~counted, -1).flatten()


def _as_logits(scores: Tensor) -> Tensor:
    scores = scores.float()
    are_probabilities = (scores.min() >= 0) & ((scores.sum(1) - 1).abs().max() < 1e-3)
    return torch.where(are_probabilities, scores.clamp(min=1e-30).log(), scores)


def class_counts(logits: Tensor, labels: Tensor) -> Tensor:
    """Return a row per class: examples, top-5 hits, hits, and the sum and sum of squares of the hits' confidence."""
    classes = logits.shape[1]
    confidence, predicted = logits.float().softmax(1).max(1)
    hit = upcast(predicted == labels)
    in_top5 = (logits.topk(min(5, classes)).indices == labels[:, None]).any(1)
    columns = (upcast(labels >= 0), upcast(in_top5), hit, hit * confidence, hit * upcast(confidence) ** 2)
    return hit.new_zeros(classes, len(columns)).index_add_(0, labels.clamp(min=0), torch.stack(columns, 1))


def class_metrics(counts: Tensor) -> dict[str, float]:
    """Compute accuracy, top5 and the statistics of confidence from the summed `class_counts`."""
    examples, in_top5, hits, confidence, squares = counts.sum(0).tolist()
    metrics = {"accuracy": hits / examples, "top5": in_top5 / examples} if examples else {}
    if hits:
        with_hits = counts[counts[:, 2] > 0]
        metrics["confidence"] = confidence / hits
        metrics["confidence_std"] = max(0.0, squares / hits - (confidence / hits) ** 2) ** 0.5
        metrics["class_confidence_std"] = float((with_hits[:, 3] / with_hits[:, 2]).std(correction=0))
    return metrics
