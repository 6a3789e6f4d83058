"""The rules that find out what a task means say why they did not apply."""

import logging

import pytest
import torch
from torch import nn
from toys import toy_task

import lrbench_tune as lt


def test_each_rule_that_did_not_apply_is_logged_with_its_reason(caplog):
    data = torch.randn(32, 8).double(), torch.randint(3, (32,))
    with caplog.at_level(logging.DEBUG, "lrbench_tune"):
        toy_task(train=data, validation=data, test=None).examine(0)
    refused, taken = (line for line in caplog.messages if line.startswith("In what types"))
    assert "Not as they are: RuntimeError" in refused
    assert "It works with torch.float64 as torch.float32" in taken


def test_a_refusal_lists_what_was_tried():
    class FixedLength(nn.Linear):
        def forward(self, x):
            return super().forward(x.view(-1, 4, 4))

    data = torch.randn(32, 4, 4), torch.randint(4, (32, 4))
    with pytest.raises(lt.InputError, match="as many classes as positions") as refusal:
        toy_task(model=lambda: FixedLength(4, 4), train=data, validation=data, test=None).examine(0)
    assert [note.split(": ")[0] for note in refusal.value.__notes__] == [
        "Which of the output's axes is time? Not with the inputs' second axis shortened",
        "Which of the output's axes is time? Not with the inputs' last axis shortened",
    ]


def test_a_model_that_takes_no_type_fails_with_its_first_error_and_the_others_as_notes():
    data = torch.randn(32, 5).double(), torch.randint(3, (32,))
    with pytest.raises(lt.InputError, match="fails on its first batch") as refusal:
        toy_task(train=data, validation=data, test=None).examine(0)
    (note,) = refusal.value.__notes__
    assert "Not with torch.float64 as torch.float32: RuntimeError: mat1 and mat2 shapes" in note
