import io
import random
from functools import partial

import numpy as np
import pytest
import schedulefree
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    IterableDataset,
    RandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)
from toys import blobs, classifier, finished, same_weights, toy_task, train, trainer_for

import lrbench_tune as lt
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.policies.optimizers import OPTIMIZERS
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.trainer import Trainer
from lrbench_tune.training.optim.caffe import CaffeMomentum

X, Y = blobs(200, 0)


class Augmented(Dataset):
    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return X[row] + 0.1 * (torch.randn(8) + random.random() + float(np.random.rand())), Y[row]


class Stream(IterableDataset):
    def __iter__(self):
        return ((X[row], Y[row]) for row in torch.randperm(len(X)))


FORMS = {
    "tensors": (X, Y),
    "arrays": (X.double().numpy(), Y.int().numpy()),
    "dict": {"features": X, "label": Y},
    "function": lambda: torch.utils.data.random_split(TensorDataset(X, Y), [150, 50])[0],
    "dataset": Augmented(),
    "pairs": list(zip(X, Y, strict=True)),
    "loader": DataLoader(Augmented(), 16, shuffle=True, generator=torch.Generator()),
    "workers": DataLoader(Augmented(), 16, shuffle=True, num_workers=1),
    "sampler": DataLoader(Augmented(), 16, sampler=WeightedRandomSampler([1.0] * 200, 100)),
    "batch sampler": DataLoader(
        Augmented(), batch_sampler=BatchSampler(RandomSampler(X, generator=torch.Generator()), 16, True)
    ),
    "listed labels": (X, Y.tolist()),
    "stream": Stream(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_of_data_learns_and_resumes_exactly(form):
    task = toy_task(train=FORMS[form], augment=lambda x: x + 0.01 * torch.randn_like(x))
    settings = {"mopt_every": 8, "plateau": lt.Plateau(patience=2)}
    whole = train(task, **settings)
    assert whole.metrics["accuracy"] > 0.75

    first = trainer_for(task, **settings)
    while first.step < 31:  # in mid-epoch, between evaluations and in the middle of an M-opt measurement
        first.advance(until=31)
    torch.save(first.state_dict(), file := io.BytesIO())
    second = trainer_for(task, **settings)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    finished(second)
    assert same_weights(whole, second)
    assert (whole.curve, whole.policy, whole.mopt.points) == (second.curve, second.policy, second.mopt.points)


def test_the_seed_alone_fixes_weights_and_batch_order():
    def seen(policy, seed):
        batches = []
        trainer = trainer_for(toy_task(augment=lambda x: batches.append(x) or x), policy, seed=seed)
        initial = trainer.model[0].weight.detach().clone()
        finished(trainer)
        return initial, torch.cat(batches)

    first, other_policy, other_seed = seen("FIX(k=0.1)", 0), seen("LINEAR(k=0.01)", 0), seen("FIX(k=0.1)", 1)
    assert all(map(torch.equal, first, other_policy))
    assert not any(map(torch.equal, first, other_seed))


def test_evaluation_and_mopt_leave_the_run_unchanged():
    task = toy_task(validation=Augmented())
    assert same_weights(train(task, eval_every=60), train(task, eval_every=7, mopt_every=5))


def test_accumulation_equals_a_larger_batch():
    def linear():
        return nn.Linear(8, 3)

    large = train(toy_task(model=linear, batch_size=20))
    accumulated = train(toy_task(model=linear, batch_size=10, accumulate=2))
    torch.testing.assert_close(large.model.weight, accumulated.model.weight)


def test_clipping_bounds_the_update():
    trainer = trainer_for(toy_task(optimizer="sgd", clip_norm=0.01, steps=1), "FIX(k=1)")
    before = nn.utils.parameters_to_vector(trainer.model.parameters()).detach()
    moved = nn.utils.parameters_to_vector(finished(trainer).model.parameters()).detach() - before
    assert moved.norm() == pytest.approx(0.01, rel=1e-3)


def test_a_diverging_run_stops_at_once():
    trainer = train(toy_task(), "0-20: FIX(k=0.01); 20-60: FIX(k=1e6)")
    assert trainer.diverged
    assert 20 < trainer.step <= 23


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_named_optimizers_learn_and_groups_keep_their_ratio(name):
    def groups(model):
        return [{"params": model[0].parameters()}, {"params": model[3].parameters(), "lr": 2}]

    trainer = train(toy_task(parameters=groups), "FIX(k=0.04)", optimizer=name)
    assert trainer.metrics["accuracy"] > 0.7
    assert [group["lr"] for group in trainer.optimizer.param_groups] == [0.04, 0.08]


def test_the_papers_momentum_keeps_the_rate_inside_the_velocity():
    weight = torch.ones(1, requires_grad=True)
    optimizer = CaffeMomentum([weight], lr=0.1, weight_decay=0.5)
    for rate in (0.1, 0.01):
        optimizer.param_groups[0]["lr"], weight.grad = rate, torch.tensor([2.0])
        optimizer.step()
    assert weight.item() == pytest.approx(0.75 - (0.9 * 0.25 + 0.01 * (2 + 0.5 * 0.75)))


def test_metrics_match_their_definitions():
    trainer = train(toy_task(), target=0.8)
    x, y = blobs(300, 1)
    logits = trainer.model.eval()(x).detach()
    confidence, predicted = logits.softmax(1).max(1)
    hit = predicted == y
    by_class = torch.stack([confidence[hit & (y == label)].mean() for label in range(3)])
    best = max(trainer.curve, key=lambda point: point["accuracy"])
    loss, train_loss = F.cross_entropy(logits, y).item(), trainer.curve[-1]["train_loss"]
    expected = {
        "accuracy": hit.float().mean().item(),
        "top5": 1,
        "confidence": confidence[hit].mean().item(),
        "confidence_std": confidence[hit].std(correction=0).item(),
        "class_confidence_std": by_class.std(correction=0).item(),
        "loss": loss,
        "train_loss": train_loss,
        "loss_gap": loss - train_loss,
        "best_accuracy": best["accuracy"],
        "best_step": best["step"],
        "steps_to_target": min(point["step"] for point in trainer.curve if point["accuracy"] >= 0.8),
        "policy_params": 1,
    }
    assert trainer.metrics == pytest.approx(expected, abs=1e-5)


def test_regression_does_not_broadcast_a_column_against_a_row():
    data = (X, X.sum(1))
    task = lt.Task("line", lambda: nn.Linear(8, 1), data, data, steps=200, loss=F.mse_loss, metric="loss")
    assert train(task, "LINEAR(k=0.1)").metrics["loss"] < 1e-3


def test_binary_classification_has_an_accuracy():
    data = (X, (X[:, 0] > 0).float())
    task = lt.Task("sign", lambda: nn.Linear(8, 1), data, data, steps=200, loss=nn.BCEWithLogitsLoss())
    assert train(task, "FIX(k=0.1)").metrics["accuracy"] > 0.95


class Bigram(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(7, 7)

    def forward(self, input_ids):
        return self.table(input_ids)


class BigramWithLoss(Bigram):
    def forward(self, input_ids, labels):
        logits = self.table(input_ids)
        return {"loss": F.cross_entropy(logits.flatten(0, 1), labels.flatten()), "logits": logits}


@pytest.mark.parametrize("model", [Bigram, BigramWithLoss])
def test_language_models_with_padding(model):
    tokens = torch.randint(7, (50, 7), generator=torch.Generator().manual_seed(0))
    labels = (tokens + 1) % 7
    labels[:20, 2:] = -100
    data = {"input_ids": tokens, "labels": labels}
    trainer = train(lt.Task("next", model, data, data, steps=60, batch_size=8, metric="loss"), "FIX(k=0.1)")
    whole = F.cross_entropy(trainer.model.table(tokens).flatten(0, 1), labels.flatten())
    assert trainer.metrics["loss"] == pytest.approx(whole.item(), rel=1e-5)
    assert trainer.metrics["loss"] < 0.1


def test_epochs_become_steps():
    assert LoadedTask(toy_task(steps=None, epochs=3, batch_size=20, accumulate=2)).steps == 15


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": classifier()}, "pass a function"),
        ({"epochs": 2}, "either steps= or epochs="),
        ({"steps": 0}, "at least 1"),
        ({"optimizer": "adamm"}, "Did you mean adam"),
        ({"optimizer": torch.optim.Adam}, "function of the model"),
        ({"optimizer": lambda model: torch.optim.SGD(classifier().parameters())}, "none of the model's"),
        ({"metric": "acuracy"}, "Did you mean accuracy"),
        ({"train": (X, Y[:5])}, "200, 5 rows"),
        ({"train": X}, "Pass a Dataset"),
        ({"train": {"a": X, "b": Y}}, "none is the target"),
        ({"train": (X * torch.nan, Y)}, "NaN"),
        ({"train": Stream(), "steps": None, "epochs": 1}, "no length"),
        ({"loss": nn.CrossEntropyLoss(reduction="none")}, "one number"),
        ({"forward": lambda model, batch: (model(batch[0]), batch[0][:, :3]), "loss": F.mse_loss}, 'metric="loss"'),
    ],
)
def test_a_bad_task_is_explained(changes, message):
    with pytest.raises(lt.InputError, match=message):
        _ = LoadedTask(toy_task(**changes)).profile


def test_a_backbone_that_models_share_is_not_trained_twice():
    backbone = nn.Linear(8, 8)
    loaded = LoadedTask(toy_task(model=lambda: nn.Sequential(backbone, nn.Linear(8, 3))))
    first, second = (finished(Trainer(loaded, RunSettings(lt.parse_policy("FIX(k=0.1)")))) for _ in range(2))
    assert first.curve == second.curve


@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss(ignore_index=0), partial(F.cross_entropy, ignore_index=255)])
def test_ignored_labels_count_for_nothing(loss):
    tokens = torch.randint(1, 7, (40, 5), generator=torch.Generator().manual_seed(0))
    labels = tokens.clone()
    labels[:, 2:] = getattr(loss, "ignore_index", 255)
    task = lt.Task("copy", Bigram, (tokens, labels), (tokens, labels), steps=60, loss=loss)
    assert train(task, "FIX(k=0.1)").metrics["accuracy"] == 1


def test_regression_on_whole_numbers():
    data = (X.round(), X.round().sum(1).long())
    task = lt.Task("count", lambda: nn.Linear(8, 1), data, data, steps=300, loss=F.l1_loss, metric="loss")
    metrics = train(task, "LINEAR(k=0.1)").metrics
    assert (metrics["loss"] < 0.05, "accuracy" in metrics) == (True, False)


def test_augmentation_applies_with_a_forward_of_ones_own():
    task = toy_task(forward=lambda model, batch: (model(batch[0]), batch[1]), augment=torch.zeros_like)
    assert train(task).metrics["train_loss"] > 1


def test_numpy_numbers_are_numbers():
    assert same_weights(train(toy_task(batch_size=np.int64(16)), seed=np.int64(1)), train(toy_task(), seed=1))


def test_a_config_key_that_would_do_nothing_is_refused():
    with pytest.raises(lt.InputError, match="cannot set batch_size"):
        RunSettings.from_config({"policy": "FIX(k=1)", "batch_size": 32, "peak": 1})


def test_settings_that_change_results_are_part_of_the_profile():
    task = toy_task(precision="bfloat16", optimizer=lambda m: torch.optim.SGD(m.parameters(), weight_decay=0.05))
    assert LoadedTask(task).profile.settings == "bfloat16, SGD(weight_decay=0.05)"


class Convolutional(nn.Module):
    def __init__(self, flatten):
        super().__init__()
        self.conv, self.linear, self.flatten = nn.Conv2d(2, 3, 2, padding=1), nn.Linear(27, 3), flatten

    def forward(self, x):
        return self.linear(self.flatten(self.conv(x.view(-1, 2, 2, 2))))


def test_convolutions_train_channels_last_unless_the_model_refuses_it():
    quick = train(toy_task(model=lambda: Convolutional(lambda x: x.flatten(1))))
    plain = train(toy_task(model=lambda: Convolutional(lambda x: x.view(-1, 27))))
    assert (quick.model.conv.weight.is_contiguous(), plain.model.conv.weight.is_contiguous()) == (False, True)
    assert quick.metrics == pytest.approx(plain.metrics, abs=1e-4)


def test_a_lazy_layer_or_an_optimizer_may_refuse_channels_last_too():
    class Flattening(torch.optim.SGD):
        def step(self, closure=None):
            self.param_groups[0]["params"][0].grad.view(3, -1)
            return super().step(closure)

    def model(last):
        return lambda: nn.Sequential(nn.Unflatten(1, (2, 2, 2)), nn.Conv2d(2, 3, 2, padding=1), nn.Flatten(), last())

    lazy = toy_task(model=model(lambda: nn.LazyLinear(3)))
    fussy = toy_task(model=model(lambda: nn.Linear(27, 3)), optimizer=lambda own: Flattening(own.parameters()))
    assert [train(task).metrics["accuracy"] > 0.7 for task in (lazy, fussy)] == [True, True]


def test_a_schedule_free_optimizer_is_evaluated_at_its_averaged_weights():
    task = toy_task(optimizer=lambda model: schedulefree.SGDScheduleFree(model.parameters()))
    trainer = train(task, "FIX(k=0.5)")
    assert trainer.metrics["accuracy"] > 0.8
    assert not trainer.optimizer.param_groups[0]["train_mode"]
    assert trainer.optimizer_name == "sgd-schedule-free"


def normalised_task(frozen=False):
    class Frozen(nn.BatchNorm1d):
        def train(self, mode=True):
            return super().train(False)

    def model():
        return nn.Sequential(
            nn.Linear(8, 16), (Frozen if frozen else nn.BatchNorm1d)(16), nn.Dropout(0.1), nn.Linear(16, 3)
        )

    return toy_task(model=model, optimizer="adamw-schedule-free", batch_size=20)


def test_batch_norm_is_fitted_to_the_averaged_weights():
    task = normalised_task()
    linear, norm, *_ = train(task, "FIX(k=0.3)").model
    assert torch.allclose(norm.running_mean, linear(task.train[0]).mean(0), atol=1e-4)
    assert norm.momentum == 0.1
    assert not train(normalised_task(frozen=True)).model[1].running_mean.any()


def test_fitting_batch_norm_does_not_disturb_training():
    often, once = (train(normalised_task(), eval_every=every).model[3].weight for every in (6, 60))
    assert torch.allclose(often, once, atol=1e-4)
