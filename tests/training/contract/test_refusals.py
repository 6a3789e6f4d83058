"""A Task that cannot be read in one way says why, before any run."""

import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from task_tools import FRAME, TEXT, Attending, NextToken, Several, X, Y, f1
from torch import nn
from toys import toy_task

import lrbench_tune as lt


def test_a_task_file_that_parses_arguments_gets_its_defaults(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["lrbench-tune", "search", "--steps", "99"])
    source = (
        "import argparse, toys\nparser = argparse.ArgumentParser()\nparser.add_argument('--steps', type=int, {})\n"
        "task = toys.toy_task(steps=parser.parse_args().steps)"
    )
    Path("defaults.py").write_text(source.format("default=7"))
    Path("required.py").write_text(source.format("required=True"))
    assert lt.load_task("defaults.py").steps == 7
    with pytest.raises(lt.InputError, match="give its own a default"):
        lt.load_task("required.py")


class Broken(torch.optim.SGD):
    def step(self, closure=None):
        raise RuntimeError("no step")


SHARED = nn.Linear(8, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": lambda: Several(lambda logits, features: (features, logits))}, "not plain which one"),
        ({"model": lambda: nn.Linear(8, 1), "train": (X, X[:, :1])}, "no classes to choose among"),
        ({"train": {"input_ids": TEXT, "labels": TEXT}, "model": NextToken, "loss": nn.CrossEntropyLoss()}, "shifts"),
        ({"step": lambda model, batch: F.mse_loss(model(batch[0])[:, :1], batch[0][:, 0])}, "broadcasts"),
        ({"step": lambda model, batch: 1.0}, "must return the loss"),
        ({"model": lambda: nn.Sequential(SHARED), "forward": lambda _, b: (SHARED(b[0]), b[1])}, "shared layer"),
        ({"train": (X.abs().mul(50).byte().view(-1, 1, 8), Y[:, None])}, "How they are scaled"),
        ({"model": Attending, "train": (X.view(-1, 4, 2) > 0, X[:, :4] > 9, Y)}, "may be a mask"),
        ({"train": (FRAME.assign(town="a"), Y)}, "column 'town'"),
        ({"optimizer": lambda model: Broken(model.parameters())}, "no step"),
        ({"metric": f1}, "lt.Metric"),
        ({"metric": lt.Metric("each", lambda output, target: output, mode="max")}, "must be one number"),
    ],
)
def test_what_cannot_be_read_in_one_way_is_refused_before_any_run(changes, message):
    with pytest.raises(lt.InputError, match=message):
        replace(toy_task(), **changes).examine()


def test_a_metric_needs_its_direction():
    with pytest.raises(lt.InputError, match="lower or a higher f1"):
        lt.Metric("f1", f1)
