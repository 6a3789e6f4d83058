"""The figures of Wu and Liu, "Selecting and Composing Learning Rate Policies for Deep Neural Networks"
(ACM TIST, 2022, doi:10.1145/3570508). Each is the highest test accuracy seen in a run.

They live here and not in the database's tables, so they can never be mixed with measured results.
Two slips are corrected: the ResNet-32 table swaps the parameters of STEP and EXP, and the SVHN table gives
SIN2 a gamma. "NSTEP-new" is left out, since the paper does not state its steps.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from lrbench_tune.policies import Policy, parse_policy
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.ranking import Board, Entry

MOMENTUM = "caffe-momentum"


class Row(NamedTuple):
    """One policy's published figures. Accuracies are in per cent, as printed."""

    text: str
    accuracy: float
    spread: float | None = None
    best_step: int | None = None
    steps_to_target: int | None = None
    top5: float | None = None
    optimizer: str = MOMENTUM


class PublishedTable(NamedTuple):
    """One of the paper's tables, with its task and any target accuracy."""

    task: TaskProfile
    rows: Sequence[Row]
    target: float | None = None

    def policy(self, row: Row) -> Policy:
        return parse_policy(row.text).in_steps(self.task.steps_per_epoch)


def _task(dataset: str, model: str, steps: int, batch: int, shape: tuple[int, ...], parameters: int) -> TaskProfile:
    return TaskProfile(
        f"{dataset}-{model}",
        dataset,
        model,
        MOMENTUM,
        steps,
        "best_accuracy",
        "paper",
        batch_size=batch,
        input_shape=shape,
        parameters=parameters,
    )


def _cyclic(function: str, k0: float, k1: float) -> str:
    return f"{function}(k0={k0}, k1={k1}, l=2000{', gamma=0.99994' if function.endswith('EXP') else ''})"


def _with_optimizer(optimizer: str, rows: Sequence[Row], *figures: tuple[float, int]) -> list[Row]:
    return [
        Row(row.text, accuracy, best_step=step, optimizer=optimizer)
        for row, (accuracy, step) in zip(rows, figures, strict=True)
    ]


_LENET = _task("mnist", "lenet", 10_000, 100, (1, 28, 28), 431_080)
_CNN3 = _task("cifar10", "cnn3", 70_000, 100, (3, 32, 32), 89_578)
_RESNET32 = _task("cifar10", "resnet32", 64_000, 128, (3, 32, 32), 464_154)
_SVHN = _task("svhn", "cnn3", 70_000, 100, (3, 32, 32), 89_578)
_RESNET18 = replace(_task("imagenet", "resnet18", 60 * 5004, 256, (3, 256, 256), 11_689_512), steps_per_epoch=5004)

_LENET_ROWS = [
    Row("FIX(k=0.1)", 11.35),
    Row("FIX(k=0.01)", 99.11, None, 10_000, 10_000),
    Row("FIX(k=0.001)", 98.76),
    Row("FIX(k=0.0001)", 95.10),
    Row("NSTEP(k=0.01, gamma=0.9, l=[5000, 7000, 8000, 9000, 9500])", 99.12, 0.01, 10_000, 10_000),
    Row("STEP(k=0.01, gamma=0.85, l=5000)", 99.12, None, 10_000),
    Row("EXP(k=0.01, gamma=0.99994)", 99.12, None, 10_000),
    Row("INV(k=0.01, gamma=0.0001, p=0.75)", 99.12, None, 10_000),
    Row("POLY(k=0.01, p=1.2)", 99.13, None, 7000, 7000),
    Row(_cyclic("TRI", 0.01, 0.06), 99.28, 0.02, 4000),
    Row(_cyclic("TRI2", 0.01, 0.06), 99.28, 0.01, 4000),
    Row(_cyclic("TRIEXP", 0.01, 0.06), 99.27, 0.01, 4000),
    Row(_cyclic("SIN", 0.01, 0.06), 99.31, 0.04, 4000),
    Row(_cyclic("SIN2", 0.01, 0.06), 99.33, 0.02, 4000, 3500),
    Row(_cyclic("SINEXP", 0.01, 0.06), 99.28, 0.04, 4000),
    Row(_cyclic("COS", 0.01, 0.06), 99.32, 0.04, 10_000, 1500),
]
_CNN3_ROWS = [
    Row("FIX(k=0.1)", 10.02),
    Row("FIX(k=0.01)", 69.63),
    Row("FIX(k=0.001)", 78.62, None, 45_000),
    Row("FIX(k=0.0001)", 75.28),
    _CNN3_DEFAULT := Row("NSTEP(k=0.001, gamma=0.1, l=[60000, 65000])", 81.61, 0.18, 62_250, 61_000),
    Row("STEP(k=0.001, gamma=0.85, l=5000)", 79.95, None, 68_000),
    Row("EXP(k=0.001, gamma=0.99994)", 79.28, None, 70_000),
    Row("INV(k=0.001, gamma=0.0001, p=0.75)", 78.87, None, 66_000),
    Row("POLY(k=0.001, p=1.2)", 81.51, None, 70_000, 59_000),
    Row(_cyclic("TRI", 0.001, 0.006), 79.39, 0.17),
    Row(_cyclic("TRI2", 0.001, 0.006), 79.95, 0.14),
    Row(_cyclic("TRIEXP", 0.001, 0.006), 80.16, 0.12),
    Row(_cyclic("TRI", 0.00005, 0.006), 81.75, 0.13, 68_000),
    Row(_cyclic("TRI2", 0.00005, 0.006), 80.71, 0.14, 70_000),
    Row(_cyclic("TRIEXP", 0.00005, 0.006), 81.92, 0.13, 68_000, 16_000),
    Row(_cyclic("SIN", 0.00005, 0.006), 81.76, 0.12, 68_000),
    Row(_cyclic("SIN2", 0.00005, 0.006), 80.79, 0.14, 70_000),
    _CNN3_CYCLIC := Row(_cyclic("SINEXP", 0.00005, 0.006), 82.16, 0.08, 52_000, 12_000),
    Row(_cyclic("COS", 0.00005, 0.006), 81.43, 0.14, 70_000),
]
_RESNET32_ROWS = [
    _RESNET32_FIXED := Row("FIX(k=0.1)", 86.08, None, 61_000),
    Row("FIX(k=0.01)", 85.41),
    Row("FIX(k=0.001)", 82.66),
    Row("FIX(k=0.0001)", 66.96),
    _RESNET32_DEFAULT := Row("NSTEP(k=0.1, gamma=0.1, l=[32000, 48000])", 92.38, 0.04, 53_000, 33_000),
    Row("STEP(k=0.1, gamma=0.85, l=5000)", 91.10),
    Row("EXP(k=0.1, gamma=0.99994)", 91.03),
    Row("INV(k=0.1, gamma=0.0001, p=0.75)", 88.70),
    Row("POLY(k=0.1, p=1.2)", 92.39, steps_to_target=51_000),
    Row(_cyclic("TRI", 0.0001, 0.9), 76.91),
    Row(_cyclic("TRI2", 0.0001, 0.9), 91.85, steps_to_target=20_000),
    Row(_cyclic("TRIEXP", 0.0001, 0.9), 92.76, 0.14),
    Row(_cyclic("SIN", 0.0001, 0.9), 72.78),
    Row(_cyclic("SIN2", 0.0001, 0.9), 91.98, steps_to_target=20_000),
    _RESNET32_CYCLIC := Row(_cyclic("SINEXP", 0.0001, 0.9), 92.81, 0.08, 64_000),
    Row(_cyclic("COS", 0.0001, 0.9), 76.77),
]
_CNN3_COMPOSITE = (
    "0-60000: TRI(k0=0.001, k1=0.005, l=2000); 60000-65000: TRI2(k0=0.0001, k1=0.0005, l=1000); "
    "65000-70000: TRI2(k0=0.00001, k1=0.00005, l=500)"
)
_RESNET32_COMPOSITE = (
    "0-30000: TRI(k0=0.1, k1=0.5, l=1500); 30000-60000: TRI(k0=0.01, k1=0.05, l=1000); "
    "60000-64000: TRI(k0=0.001, k1=0.005, l=500)"
)
_RESNET18_COMPOSITE = (
    "0-5ep: FIX(k=0.1); 5ep-35ep: SINEXP(k0=0.1, k1=0.6, l=15ep, gamma=0.999987); 35ep-50ep: FIX(k=0.01); "
    "50ep-60ep: FIX(k=0.001)"
)

# The tables that compare optimizers hold just the rows that state the step of their highest accuracy.
_LENET_COMPARED, _CNN3_COMPARED = ([row for row in rows if row.best_step] for rows in (_LENET_ROWS, _CNN3_ROWS))
# fmt: off
_LENET_SGD = _with_optimizer(
    "sgd", _LENET_COMPARED,
    (98.71, 9500), (98.63, 10_000), (98.65, 9500), (98.53, 9500), (98.58, 10_000), (98.16, 8500),
    (99.02, 8000), (99.03, 8000), (99.05, 7500), (99.03, 8000), (98.92, 7500), (99.06, 7500), (99.08, 9500),
)
_CNN3_SGD = _with_optimizer(
    "sgd", _CNN3_COMPARED,
    (75.26, 70_000), (76.27, 65_250), (71.91, 69_750), (67.91, 65_250), (70.72, 70_000), (80.84, 69_500),
    (79.55, 68_000), (70.93, 70_000), (75.34, 67_750), (80.01, 68_000), (72.16, 68_250), (75.84, 64_750),
    (79.87, 70_000),
)
_CNN3_ADAM = _with_optimizer(
    "adam", _CNN3_COMPARED,
    (69.64, 4500), (69.98, 7500), (69.58, 15_000), (70.45, 69_750), (70.66, 8000), (10.13, 0),
    (69.15, 4000), (70.16, 8000), (70.71, 12_000), (68.01, 24_000), (69.38, 8000), (68.99, 8000), (10.02, 250),
)
# fmt: on

TABLES = {
    "mnist": PublishedTable(_LENET, _LENET_ROWS, target=0.991),
    "mnist-optimizers": PublishedTable(_LENET, [*_LENET_COMPARED, *_LENET_SGD]),
    "cnn3": PublishedTable(_CNN3, _CNN3_ROWS, target=0.8),
    "cnn3-optimizers": PublishedTable(_CNN3, [*_CNN3_COMPARED, *_CNN3_SGD, *_CNN3_ADAM]),
    "cnn3-composite": PublishedTable(_CNN3, [_CNN3_DEFAULT, _CNN3_CYCLIC, Row(_CNN3_COMPOSITE, 82.53)]),
    "resnet32": PublishedTable(_RESNET32, _RESNET32_ROWS, target=0.9),
    "resnet32-composite": PublishedTable(
        _RESNET32, [_RESNET32_FIXED, _RESNET32_DEFAULT, _RESNET32_CYCLIC, Row(_RESNET32_COMPOSITE, 92.91)]
    ),
    "svhn": PublishedTable(
        _SVHN,
        [Row(_CNN3_DEFAULT.text, 93.97), Row(_cyclic("SIN2", 0.00005, 0.006), 19.65), Row(_CNN3_COMPOSITE, 94.23)],
    ),
    "imagenet": PublishedTable(
        _RESNET18,
        [
            Row("FIX(k=0.1)", 50.50, top5=76.51),
            Row("STEP(k=0.1, gamma=0.1, l=30ep)", 68.40, top5=88.37),
            Row(_RESNET18_COMPOSITE, 69.05, top5=88.76),
        ],
    ),
}


def published_boards() -> list[Board]:
    """Return a ranking for each of the paper's tasks."""
    by_task: dict[TaskProfile, dict[Row, Policy]] = {}
    for table in TABLES.values():
        by_task.setdefault(table.task, {}).update((row, table.policy(row)) for row in table.rows)
    boards = []
    for task, policies in by_task.items():
        rows = sorted(policies, key=lambda row: -row.accuracy)
        entries = [_entry(row, policies[row], task.steps, rank) for rank, row in enumerate(rows, 1)]
        boards.append(Board(task, task.metric, entries, published=True))
    return boards


def _entry(row: Row, policy: Policy, steps: int, rank: int) -> Entry:
    figures = {
        "best_accuracy": round(row.accuracy / 100, 4),
        "top5": row.top5 and round(row.top5 / 100, 4),
        "best_step": row.best_step,
        "steps_to_target": row.steps_to_target,
    }
    metrics = {name: value for name, value in figures.items() if value is not None}
    spread = {"best_accuracy": row.spread / 100} if row.spread else {}
    return Entry(policy, row.optimizer, steps, "completed", metrics, spread, records=(), rank=rank)
