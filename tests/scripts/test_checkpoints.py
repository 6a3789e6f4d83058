"""Resumes and rollbacks under a policy, with the real hook in this process."""

import copy
import io
from functools import partial
from pathlib import Path
from runpy import run_path

import pytest
import torch
from in_process_hook import hooked
from torch import nn

import lrbench_tune as lt
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.rates.refitting import Expected, Refitter

POLICY = "WARMUP(LINEAR(k=0.02), l=4)"
RATES = [lt.parse_policy(POLICY).lr(step, 20) for step in range(20)]
STORED = Path(__file__).parents[1] / "results/stored"


class Training:
    def __init__(self, kind=torch.optim.SGD):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 4), nn.Linear(4, 1))
        self.optimizer, self.rates = kind(self.model.parameters(), lr=0.1), []
        self.optimizer.register_step_pre_hook(lambda each, *_: self.rates.append(each.param_groups[0]["lr"]))

    def train(self, steps):
        for _ in range(steps):
            self.optimizer.zero_grad()
            (self.model(torch.eye(3)) - torch.arange(3.0)[:, None]).square().sum().backward()
            self.optimizer.step()
        return self

    def saved(self):
        torch.save((self.model.state_dict(), self.optimizer.state_dict()), file := io.BytesIO())
        return file.getvalue()

    def load(self, content):
        weights, state = torch.load(io.BytesIO(content), weights_only=True)
        self.model.load_state_dict(weights), self.optimizer.load_state_dict(state)
        return self

    @property
    def weights(self):
        return nn.utils.parameters_to_vector(self.model.parameters()).tolist()


def under(recipe):
    return hooked(RateTable(lt.parse_recipe(recipe), 20))


@pytest.mark.parametrize("substitute", ["muon", "adamw(weight_decay=0.1)", "nesterov"])
@pytest.mark.parametrize(
    "own", [torch.optim.SGD, partial(torch.optim.SGD, momentum=0.5), torch.optim.Adam, torch.optim.RMSprop]
)
@pytest.mark.slow
def test_a_resumed_substitute_ends_as_an_unbroken_one_and_the_checkpoint_serves_without_us(own, substitute):
    with under(f"{substitute} @ {POLICY}"):
        whole = Training(own).train(8)
        checkpoint = whole.saved()
        whole.train(12)
    with under(f"{substitute} @ {POLICY}"):
        resumed = Training(own).load(checkpoint).train(12)
    assert resumed.weights == whole.weights
    alone = Training(own).load(checkpoint)
    assert alone.optimizer.param_groups[0].keys() == Training(own).optimizer.param_groups[0].keys()
    assert all(torch.tensor(alone.train(1).weights).isfinite())


@pytest.mark.parametrize("builds_anew", [False, True])
def test_undoing_a_bad_epoch_does_not_rewind_the_policy(builds_anew):
    with under(POLICY):
        first = Training().train(5)
        checkpoint = first.saved()
        first.train(5)
        second = (Training() if builds_anew else first).load(checkpoint).train(10)
    assert second.rates[-10:] == RATES[10:]


def test_going_back_to_the_very_start_begins_the_policy_again():
    with under(POLICY):
        training = Training(torch.optim.Adam)
        start = copy.deepcopy((training.model.state_dict(), training.optimizer.state_dict()))
        training.train(3)
        training.model.load_state_dict(start[0]), training.optimizer.load_state_dict(start[1])
        assert training.train(20).rates[3:] == RATES


@pytest.mark.parametrize("name", ["hook-checkpoint-1.pt", "hook-checkpoint-2.pt"])
def test_a_stored_checkpoint_resumes_where_it_was(name):
    """The first has the count among its groups' keys, and the second as an attribute."""
    with under(POLICY):
        training = Training().load((STORED / name).read_bytes()).train(12)
    assert training.rates == RATES[8:]
    assert not [key for key in training.optimizer.param_groups[0] if "lrbench" in key]


RESUMING = """
import torch
model = torch.nn.Linear(1, 1)
optimizer = torch.optim.Adam(model.parameters())
model(torch.ones(1)).backward()
optimizer.state[model.weight], optimizer.state[model.bias] = (
    {"step": torch.tensor(12.0), "exp_avg": torch.zeros_like(each), "exp_avg_sq": torch.ones_like(each)}
    for each in model.parameters()
)
torch.save((model.state_dict(), optimizer.state_dict()), "last.pt")
weights, state = torch.load("last.pt")
model.load_state_dict(weights)
if has_optimizer:
    optimizer.load_state_dict(state)
rates = []
optimizer.register_step_pre_hook(lambda *_: rates.append(optimizer.param_groups[0]["lr"]))
for step in range(12, 20):
    if not has_optimizer or model.bias.item() < 9:  # which no dry run can count
        optimizer.step()
"""


@pytest.mark.parametrize("has_optimizer", [False, True])
def test_a_checkpoint_without_our_count_does_not_warm_up_again(has_optimizer):
    Path("train.py").write_text(RESUMING)
    answerer = partial(Refitter, directory=Path.cwd(), expected=Expected(None, True, True))
    with hooked(RateTable(lt.parse_recipe(POLICY), 20), answerer, counts_updates=True):
        assert run_path(str(Path("train.py").absolute()), {"has_optimizer": has_optimizer})["rates"] == RATES[12:]
