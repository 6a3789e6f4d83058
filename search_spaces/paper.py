"""Provides the tables of Wu and Liu (2022) as grids. docs/paper.md says which task each belongs to."""

from functools import partial

from lrbench_tune.results.published import TABLES
from lrbench_tune.tuning.space import Table


def _table(name: str) -> Table:
    table = TABLES[name]
    optimizers = list(dict.fromkeys(row.optimizer for row in table.rows))
    policies = dict.fromkeys(map(table.policy, table.rows))
    return Table(policies, table.task.steps, optimizers if len(optimizers) > 1 else ())


paper_mnist = partial(_table, "mnist")
paper_mnist_optimizers = partial(_table, "mnist-optimizers")
paper_cnn3 = partial(_table, "cnn3")
paper_cnn3_optimizers = partial(_table, "cnn3-optimizers")
paper_cnn3_composite = partial(_table, "cnn3-composite")
paper_resnet32 = partial(_table, "resnet32")
paper_resnet32_composite = partial(_table, "resnet32-composite")
paper_svhn = partial(_table, "svhn")
paper_imagenet = partial(_table, "imagenet")
