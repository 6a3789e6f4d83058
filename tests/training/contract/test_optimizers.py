"""A Task steps its owner's optimizer as a plain loop would."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from task_tools import TEXT, X, Y, near, resumed, task_on
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from toys import classifier, same_weights, toy_task, train, trainer_for

import lrbench_tune as lt


class Sharpness(torch.optim.Optimizer):
    """SAM as it is usually written: around another optimizer, and given its first gradients."""

    def __init__(self, weights):
        super().__init__(weights, {"lr": 1.0})
        self.inner = torch.optim.SGD(self.param_groups, momentum=0.9)
        self.param_groups = self.inner.param_groups

    def step(self, closure=None):
        weights = self.param_groups[0]["params"]
        uphill = [0.05 * weight.grad for weight in weights]
        torch._foreach_add_([weight.data for weight in weights], uphill)
        closure()
        torch._foreach_sub_([weight.data for weight in weights], uphill)
        self.inner.step()

    def load_state_dict(self, state):
        super().load_state_dict(state)
        self.inner.param_groups = self.param_groups


@pytest.mark.parametrize("kind", [Sharpness, partial(torch.optim.LBFGS, max_iter=3)])
def test_closures(kind):
    def model():
        torch.manual_seed(0)
        return nn.Linear(8, 3)

    def closure():
        optimizer.zero_grad()
        (loss := F.cross_entropy(plain(X), Y)).backward()
        return loss

    optimizer = kind((plain := model()).parameters())
    optimizer.param_groups[0]["lr"] = 0.05
    for _ in range(20):
        closure()
        optimizer.step(closure)
    task = task_on(DataLoader(TensorDataset(X, Y), 200), model, optimizer=lambda own: kind(own.parameters()))
    assert same_weights(train(task), plain.state_dict())
    assert same_weights(resumed(task), plain.state_dict())


@pytest.mark.parametrize("name", [None, "adamw"])
def test_sparse_embeddings_under_a_list_of_optimizers(name):
    def optimizers(model):
        return [
            torch.optim.SparseAdam(model[0].parameters(), lr=0.1),
            torch.optim.AdamW(model[1].parameters(), lr=0.01),
        ]

    def model():
        return nn.Sequential(nn.Embedding(9, 8, sparse=True), nn.Linear(8, 2))

    task = task_on((TEXT[:, 0], TEXT[:, 0] % 2), model, optimizer=optimizers, clip_norm=1)
    trainer = train(task, "FIX(k=0.2)", optimizer=name)
    assert [group["lr"] for group in trainer.learner.groups] == pytest.approx([0.2, 0.02])
    assert trainer.metrics["accuracy"] == 1
    assert resumed(task).curve == train(task).curve


def test_a_group_that_joins_in_mid_run_keeps_its_ratio_and_resumes():
    class Unfreezing(torch.optim.SGD):
        def __init__(self, model):
            super().__init__([{"params": model[3].parameters(), "steps": 0}], lr=1)
            self.later = list(model[0].parameters())

        def step(self, closure=None):
            super().step()
            (first := self.param_groups[0])["steps"] += 1
            if first["steps"] == 4:
                self.add_param_group({"params": self.later, "lr": first["lr"] / 10})

    task = toy_task(optimizer=lambda model: Unfreezing(model))
    first, second = train(task, "LINEAR(k=0.1)").learner.groups
    assert second["lr"] == pytest.approx(first["lr"] / 10)
    assert same_weights(resumed(task), train(task))


@pytest.mark.parametrize(("options", "ratio"), [({"lr": 0.008}, 0.1), ({}, 1)])
def test_a_group_that_joins_under_policy_lr(options, ratio):
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    scheduler = lt.PolicyLR(optimizer, "LINEAR(k=0.1)", total_steps=10)
    for step in range(5):
        if step == 2:
            optimizer.add_param_group({"params": torch.zeros(1), **options})
        optimizer.step(), scheduler.step()
    assert scheduler.get_last_lr() == pytest.approx([0.05, 0.05 * ratio])


@pytest.mark.parametrize(("options", "rate"), [({"lr": 0.009}, 0.009), ({}, 0.09), ({"lr_scale": 0.5}, 0.045)])
def test_a_group_that_joins_under_policy_lr_takes_its_first_update_by_the_policy(options, rate):
    optimizer, weight = torch.optim.SGD([torch.zeros(1)], lr=1.0), torch.zeros(1)
    replaced = lt.PolicyLR(optimizer, "FIX(k=1)", total_steps=10)
    scheduler = lt.PolicyLR(optimizer, "LINEAR(k=0.1)", total_steps=10)
    optimizer.step(), scheduler.step()
    optimizer.add_param_group({"params": weight, **options})
    weight.grad = -torch.ones(1)
    optimizer.step()
    assert (weight.item(), replaced.joined_ratios) == (near(rate), [])


@pytest.mark.parametrize("is_applied", [False, True])
def test_lr_scale_multiplies_the_policys_rate_once(is_applied):
    def optimizer(model):
        scales = zip((model[0].weight, model[0].bias, model[3].weight), (0.25, 0, 1), strict=True)
        return torch.optim.SGD([{"params": w, "lr_scale": s, "lr": s if is_applied else 1} for w, s in scales])

    assert [g["lr"] for g in train(toy_task(optimizer=optimizer), "FIX(k=0.1)").learner.groups] == [0.025, 0, 0.1]
    assert lt.PolicyLR(optimizer(classifier()), "FIX(k=0.1)", 5).get_last_lr() == [0.025, 0, 0.1]


def test_another_optimizer_keeps_the_decay_the_groups_and_the_layers_left_out():
    def optimizer(model):
        groups = [{"params": model[3].weight}, {"params": model[3].bias, "lr": 0.5, "weight_decay": 0}]
        return torch.optim.SGD(groups, lr=0.25, weight_decay=0.3)

    task = toy_task(optimizer=optimizer)
    for trainer in (train(task, optimizer="adamw"), train(task.with_optimizer("adamw"))):
        groups = [(len(g["params"]), g["lr"], g["weight_decay"]) for g in trainer.optimizer.param_groups]
        assert (trainer.optimizer_name, groups) == ("adamw", [(1, 0.05, 0.3), (1, 0.1, 0)])
        assert torch.equal(trainer.model[0].weight, trainer_for(task).model[0].weight)
