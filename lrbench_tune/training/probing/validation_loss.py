"""Detects how the losses of batches combine into the loss of the whole validation set."""

import itertools
import math
import statistics
from contextlib import suppress
from functools import partial
from typing import Any

from lrbench_tune.training.data.batches import concat_batches, example_count, is_table, rows_of, tensors_in
from lrbench_tune.training.data.sources import Batches
from lrbench_tune.training.probing.rules import DoesNotApply, Question
from lrbench_tune.training.randomness import seeded
from lrbench_tune.training.scoring.criteria import (
    CLASS_CRITERIA,
    REGRESSION_CRITERIA,
    BroadcastWatch,
    CriterionWatch,
    bare_criterion,
)
from lrbench_tune.training.scoring.evaluation import loss_over
from lrbench_tune.training.scoring.forward import Predictor

_LARGEST_JOINED_BATCH = 16 << 20  # bytes
_MAX_PAIRED_EXAMPLES = 5000
_DRAWS = 8  # that show how far a random loss strays


def detect_loss_reduction(predict: Predictor, samples: list[Any], validation: Batches) -> list[str]:
    """Record in the wiring how to combine batches' losses, as checked on parts of the samples. Return any warnings."""
    is_ours = not (predict.task.step or predict.wiring.model_has_loss)
    if is_ours and bare_criterion(predict.loss) in (*CLASS_CRITERIA, *REGRESSION_CRITERIA):
        return []
    if is_ours:
        watch = BroadcastWatch()
        with predict.scoring():
            predict(samples[0], watch)
        is_small = (validation.examples or math.inf) <= _MAX_PAIRED_EXAMPLES
        predict.revise(joins_outputs=is_small or not watch.anywhere)
    rules = {
        "as a mean over examples": partial(_by_parts, predict, samples, sums_rest=False),
        "as a sum over examples": partial(_by_parts, predict, samples, sums_rest=True),
        "in one batch": partial(_in_one_batch, predict, validation),
    }
    if Question("How is the loss of the whole set computed?").first_answer(rules):
        return []
    return [
        "The loss is no mean over examples or labels, and the validation set may not fit in one batch. Its "
        "validation loss is then a mean over batches, which depends on their size."
    ]


def _by_parts(predict: Predictor, samples: list[Any], sums_rest: bool) -> bool:
    predict.revise(sums_rest=sums_rest)
    if not all(_combines(predict, sample) for sample in samples):
        predict.revise(sums_rest=False)
        raise DoesNotApply("the parts of a batch do not add up to its loss")
    return True


def _in_one_batch(predict: Predictor, validation: Batches) -> bool:
    batches, size = [], 0
    for batch in validation.epoch(seed=0, number=0):
        batches.append(batch)
        size += sum(tensor.nbytes for tensor in tensors_in(batch))
        if size > _LARGEST_JOINED_BATCH:
            raise DoesNotApply("the set is too large")
    if concat_batches(batches) is None:
        raise DoesNotApply("its batches differ in shape")
    predict.revise(joins_batches=not predict.wiring.joins_outputs)
    return True


def _combines(predict: Predictor, batch: Any) -> bool:
    """Return whether the losses of a batch's parts combine into its own, or True if that cannot be tested."""
    watch, count = CriterionWatch(predict.wiring.needs_gradients), example_count(batch)
    with predict.scoring():
        passed = predict(batch, watch)
    if not watch.is_linear(passed.loss):
        return False
    if not is_table(batch) or count < 3:
        return True

    def loss(seed: int, *cuts: int) -> tuple[float, float]:
        with seeded("parts", seed, device=predict.device):
            return loss_over(predict, [rows_of(batch, slice(*cut)) for cut in itertools.pairwise(cuts)])

    wholes = [loss(seed, 0, count) for seed in range(2)]
    is_random = wholes[0] != wholes[1]  # then a small rest, as a VAE's, would be lost in the noise of the total
    if is_random:
        wholes += [loss(seed, 0, count) for seed in range(2, _DRAWS)]
    compared = 2 if is_random else 1  # the total, and then the rest
    tolerance = abs(wholes[0][0]) * (1e-5 if predict.task.precision == "float32" else 1e-2)
    for cuts in ((0, 1, 2, count), (0, count // 3, count)):
        with suppress(RuntimeError, ValueError, IndexError):  # its rows were not examples after all
            for index, value in enumerate(loss(0, *cuts)[:compared]):
                draws = [whole[index] for whole in wholes]
                if not abs(value - statistics.fmean(draws)) <= tolerance + 2 * (max(draws) - min(draws)):
                    return False
    return True
