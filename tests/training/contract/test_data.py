"""A Task takes batches and data sets of any type, and keeps their values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from task_tools import FRAME, TEXT, Attending, NextToken, X, Y, near, scored, task_on
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset
from toys import toy_task, train


@dataclass
class Graph:
    x: torch.Tensor

    def to(self, device):
        return Graph(self.x.to(device))


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRU(8, 8), nn.Linear(8, 3)

    def forward(self, x):
        return self.head(x.x if isinstance(x, Graph) else self.gru(x)[1][0])


@pytest.mark.parametrize("wrap", [Graph, lambda x: nn.utils.rnn.pack_sequence(list(x[:, None]))])
def test_batch_objects(wrap):
    def collate(rows):
        x, y = torch.utils.data.default_collate(rows)
        return wrap(x), y

    metrics, model = scored(task_on(DataLoader(TensorDataset(X, Y), 16, collate_fn=collate), Reader))
    assert metrics["loss"] == near(F.cross_entropy(model(wrap(X)), Y))


WHOLE = X.round()


@pytest.mark.parametrize(
    ("data", "floats"),
    [
        ((FRAME, pd.DataFrame({"label": Y.numpy()})), torch.cat([X[:, :7], Y[:, None] == 0], 1)),
        ((pd.DataFrame(WHOLE.long().numpy()), pd.Series(Y.numpy(), dtype="Int8")), WHOLE),
        ((WHOLE.numpy().astype(np.int8), Y.numpy().astype(np.int8)), WHOLE),
        ((WHOLE.abs().byte(), Y.byte()), WHOLE.abs()),
        ((X.double(), Y.int()), X),
    ],
    ids=["mixed frame", "whole frame", "int8", "uint8", "double"],
)
def test_data_of_any_type_keeps_its_values(data, floats):
    assert train(task_on(data)).curve == train(task_on((floats, Y))).curve


@pytest.mark.parametrize("dtype", [torch.float64, torch.int8, torch.long])
def test_a_mask_stays_a_mask_when_other_inputs_are_converted(dtype):
    x, mask = WHOLE.view(-1, 4, 2), torch.arange(4).expand(200, 4) > 1
    assert train(task_on((x.to(dtype), mask, Y), Attending)).curve == train(task_on((x, mask, Y), Attending)).curve


def test_small_integers_index_an_embedding():
    assert train(task_on((TEXT.byte(), TEXT.byte()), NextToken)).curve == train(task_on((TEXT, TEXT), NextToken)).curve


def test_a_split_made_by_a_sampler_has_its_own_size():
    held_out = DataLoader(TensorDataset(X, Y), 16, sampler=SubsetRandomSampler(range(150, 200)))
    assert toy_task(validation=held_out).examine().validation_size == 50
