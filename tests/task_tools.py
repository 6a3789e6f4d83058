"""Small data sets and models with which a Task is held against a plain loop."""

import io

import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from toys import blobs, classifier, finished, train, trainer_for

import lrbench_tune as lt

X, Y = blobs(200, 0)
TEXT = torch.randint(1, 9, (60, 6), generator=torch.Generator().manual_seed(0))
PADDED = TEXT.masked_fill(torch.arange(6) > torch.arange(60)[:, None] // 10, 0)


def task_on(data, model=classifier, **options):
    return lt.Task("toy", model, data, data, **{"steps": 20, "batch_size": 16} | options)


def scored(task, policy="FIX(k=0.03)"):
    trainer = train(task, policy)
    return trainer.metrics, trainer.model.eval().requires_grad_(False)


def near(value):
    return pytest.approx(float(value), rel=1e-5)


def resumed(task, at=7):
    first, second = trainer_for(task), trainer_for(task)
    while first.step < at:
        first.advance(until=at)
    torch.save(first.state_dict(), file := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return finished(second)


class NextToken(nn.Module):
    def __init__(self, form=dict):
        super().__init__()
        self.table, self.form = nn.Embedding(9, 9), form

    def forward(self, input_ids, labels=None):
        logits = self.table(input_ids)
        if labels is None:
            return logits
        loss = F.cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten(), ignore_index=0)
        return {"loss": loss, "logits": logits} if self.form is dict else (loss, logits)


def by_hand(logits, labels):
    return -logits.log_softmax(1).gather(1, labels[:, None]).mean()


class Several(nn.Module):
    def __init__(self, arrange):
        super().__init__()
        self.body, self.head, self.arrange = nn.Linear(8, 16), nn.Linear(16, 3), arrange

    def forward(self, x):
        return self.arrange(self.head(features := self.body(x)), features)


def f1(output, target):
    said, is_so = output.argmax(1) == 2, target == 2
    return 2 * (said & is_so).sum() / (said.sum() + is_so.sum())


FRAME = pd.DataFrame(X.double().numpy()).assign(flag=Y.numpy() == 0).drop(columns=7)


class Attending(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention, self.head = nn.MultiheadAttention(2, 1, batch_first=True), nn.Linear(2, 3)

    def forward(self, x, mask):
        return self.head(self.attention(x, x, x, key_padding_mask=mask)[0][:, 0])
