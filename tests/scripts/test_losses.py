"""The training loss that miniatures are scored by, and the scripts in which it does not measure progress."""

import copy
import math
import sys
import types

import pytest
import torch
from in_process_hook import hooked
from torch.utils.checkpoint import checkpoint

from lrbench_tune.scripts.facts.loss import loss_problem, training_loss
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.trace import Trace


def traced(run):
    weight = torch.zeros(1, requires_grad=True)
    with hooked(RateTable(None, 0), reads_loss=True, describes=True, counts_updates=True) as trace:
        run(weight, torch.optim.SGD([weight], lr=0.0))
    return trace


def plain(weight, optimizer):
    for step in range(1, 9):
        (weight + step).sum().backward()
        optimizer.step()


def accumulated(weight, optimizer):
    for step in range(1, 9):
        for part in (step - 1, step + 1):
            ((weight + part).sum() / 2).backward()
        optimizer.step()


def scaled(weight, optimizer):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**126, growth_interval=1)  # it overflows now and then
    for step in range(1, 9):
        optimizer.zero_grad()
        scaler.scale((weight + step).sum()).backward()
        scaler.step(optimizer)
        scaler.update()


def with_a_closure(weight, optimizer):
    class Searching(torch.optim.SGD):
        def step(self, closure):
            closure(), closure()

    optimizer = Searching([weight], lr=0.0)
    for step in range(1, 9):
        values = iter([step, 100])
        optimizer.step(lambda values=values: (weight + next(values)).sum().backward())


def checkpointed(weight, optimizer):
    for step in range(1, 9):
        (checkpoint(lambda x: x.sum() * 1, weight, use_reentrant=True) + step).backward()
        optimizer.step()


def changed_afterwards(weight, optimizer):
    for step in range(1, 9):
        (loss := (weight + step).sum()).backward()
        loss.detach().mul_(4)
        optimizer.step()


@pytest.mark.parametrize("run", [plain, accumulated, scaled, with_a_closure, checkpointed, changed_afterwards])
@pytest.mark.slow
def test_each_update_has_its_own_unscaled_loss_and_the_last_quarter_counts(run):
    trace = traced(run)
    assert list(trace.main.losses) == [1, 2, 3, 4, 5, 6, 7, 8]
    assert (training_loss(trace, 8).value, training_loss(trace, 4).value, loss_problem(trace, [])) == (7.5, 4, "")


def test_ranks_are_averaged_as_far_as_all_have_come(tmp_path):
    trace = Trace(tmp_path)
    trace.ranks[0].losses.extend([9, 9, 9, 1, 9]), trace.ranks[1].losses.extend([9, 9, 9, 3])
    assert training_loss(trace, 5).value == 2
    trace.ranks[1].losses[3] = math.nan
    assert math.isnan(training_loss(trace, 4).value)


def adversaries(weight, optimizer):
    other = torch.optim.SGD([rival := torch.zeros(1, requires_grad=True)], lr=0.1)
    for _ in range(3):
        weight.sum().backward(), optimizer.step()
        rival.sum().backward(), other.step()


def one_loss_for_two(weight, optimizer):
    other = torch.optim.SGD([second := torch.zeros(1, requires_grad=True)], lr=0.1)
    for _ in range(3):
        (weight + second).sum().backward(), optimizer.step(), other.step()


def averaging(gives_targets):
    def run(*_):
        model, x = torch.nn.Linear(2, 2), torch.ones(2)
        average, optimizer = copy.deepcopy(model), torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(10):
            with torch.no_grad():
                target = average(x) if gives_targets else x
            (model(x) - target - 1).square().sum().backward()
            optimizer.step()
            average.weight.data.lerp_(model.weight.data, 0.1)

    return run


@pytest.mark.parametrize(
    ("run", "problem"),
    [(adversaries, "GAN"), (averaging(True), "teacher"), (averaging(False), ""), (one_loss_for_two, "")],
)
def test_whether_the_loss_measures_progress(run, problem):
    found = loss_problem(traced(run), [])
    assert problem in found if problem else not found


def test_reinforcement_learning_is_known_by_its_environments(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", types.ModuleType("gymnasium"))
    assert "reinforcement learning" in loss_problem(traced(plain), [])
