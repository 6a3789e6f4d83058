import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from toys import PROFILE, blobs, same_weights, toy_task, train

import lrbench_tune as lt
import search_spaces
from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.planning.search.space import Candidate, Space
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.policies.optimizers import OPTIMIZERS, OptimizerSpec
from lrbench_tune.training.optim.muon import Muon, hidden_matrices

X, Y = blobs(200, 0)


SHARE = st.floats(0.001, 0.999)
SETTINGS = {"weight_decay": st.floats(0, 1e6), "momentum": SHARE, "betas": st.lists(SHARE, min_size=2, max_size=2)}


@given(st.sampled_from(list(OPTIMIZERS.values())), st.fixed_dictionaries({}, optional=SETTINGS))
def test_the_text_form_reads_back(kind, settings):
    settings = {name: value for name, value in settings.items() if name in kind.settings}
    recipe = lt.Recipe("WSD(k=0.004, warmup=10%, decay=40%)", kind.name, **settings)
    assert lt.parse_recipe(str(recipe)) == pickle.loads(pickle.dumps(recipe)) == recipe


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("moun @ FIX(k=1)", "Did you mean muon"),
        ("adamw(wd=0.1) @ FIX(k=1)", "Choose from: weight_decay"),
        ("adamw(weight_decay=-1) @ FIX(k=1)", "0 or more"),
        ("adamw(weight_decay=0,1) @ FIX(k=1)", "Unknown optimizer setting"),
        ("adamw(weight_decay=5%) @ FIX(k=1)", "plain number"),
        ("adamw(momentum=0.9) @ FIX(k=1)", "adamw has no momentum. It takes weight_decay, betas"),
        ("adamw(betas=0.9) @ FIX(k=1)", "two plain numbers"),
        ("adamw(betas=[0.9, 1]) @ FIX(k=1)", "under 1"),
        ("sgd(momentum=1) @ FIX(k=1)", "under 1"),
        ("nesterov(momentum=0) @ FIX(k=1)", "without momentum"),
        ("@ FIX(k=1)", "written as"),
    ],
)
def test_bad_text_is_explained(text, message):
    with pytest.raises(lt.PolicyError, match=message):
        lt.parse_recipe(text)


def test_rescaling_keeps_the_timescale():
    recipe = lt.parse_recipe("muon(weight_decay=0.1) @ STEP(k=1, gamma=0.5, l=10)").rescaled(100, 400)
    assert str(recipe) == "muon(weight_decay=0.025) @ STEP(k=1, gamma=0.5, l=40)"


def deep(width=12):
    torch.manual_seed(0)
    hidden = (part for n in (8, width, width) for part in (nn.Linear(n, width), nn.ReLU()))
    model = nn.Sequential(*hidden, nn.Linear(width, 3))
    model[0].requires_grad_(False)
    return model


def own_optimizer(model):
    matrices, biases = ([layer.get_parameter(name) for layer in model[::2]] for name in ("weight", "bias"))
    groups = [{"params": matrices}, {"params": biases[:-1], "lr": 0.002, "weight_decay": 0}]
    return torch.optim.AdamW(groups, lr=0.001, betas=(0.8, 0.9), weight_decay=0.01)


@pytest.mark.parametrize("name", ["adamw", "muon", "momentum", "adamw-schedule-free"])
def test_a_plain_loop_with_apply_trains_as_the_task_does(name):
    recipe, data = lt.parse_recipe(f"{name}(weight_decay=0.3) @ LINEAR(k=0.02)"), DataLoader(TensorDataset(X, Y), 20)
    optimizer, scheduler = recipe.apply(model := deep(), own_optimizer(model), total_steps=10)
    assert [(group["lr"], group["weight_decay"]) for group in optimizer.param_groups] == [(0.02, 0.3), (0.04, 0)]
    assert name not in ("adamw", "muon") or optimizer.param_groups[0]["betas"] == (0.8, 0.9)
    for x, y in data:
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step(), scheduler.step()
    getattr(optimizer, "eval", list)()
    task = toy_task(model=deep, train=data, optimizer=own_optimizer, steps=10, eval_every=10)
    assert same_weights(train(task, recipe.policy, optimizer=recipe.optimizer_text), model.state_dict())
    assert [torch.equal(model[i].bias, deep()[i].bias) for i in (0, 2, 6)] == [True, False, True]


@pytest.mark.parametrize(
    ("text", "by_hand"),
    [
        ("adamw(betas=[0.5, 0.6])", partial(torch.optim.AdamW, betas=(0.5, 0.6), weight_decay=0.01)),
        ("adam(betas=(0.5, 0.6), weight_decay=0)", partial(torch.optim.Adam, betas=(0.5, 0.6))),
        ("sgd(momentum=0.5)", partial(torch.optim.SGD, momentum=0.5, weight_decay=0.01)),
        ("nesterov(momentum=0.5)", partial(torch.optim.SGD, momentum=0.5, nesterov=True, weight_decay=0.01)),
    ],
)
def test_momentum_and_betas_train_as_torchs_own_arguments_do(text, by_hand):
    task = toy_task(optimizer=lambda model: torch.optim.AdamW(model.parameters()))
    expected = train(toy_task(optimizer=lambda model: by_hand(model.parameters())), "FIX(k=0.01)")
    torch.testing.assert_close(
        train(task, "FIX(k=0.01)", optimizer=text).model.state_dict(), expected.model.state_dict()
    )


@pytest.mark.parametrize(
    ("name", "setting"), [(kind.name, setting) for kind in OPTIMIZERS.values() for setting in kind.settings]
)
def test_every_setting_in_the_table_has_an_effect(name, setting):
    value = "[0.5, 0.6]" if setting == "betas" else 0.5
    task = toy_task(model=deep, steps=5)
    if setting == "embedding_rate":
        words = Y[:, None], Y
        task = lt.Task("words", lambda: nn.Sequential(nn.EmbeddingBag(3, 8), deep()), words, words, steps=5)
    usual, changed = (train(task, optimizer=text) for text in (name, f"{name}({setting}={value})"))
    assert not same_weights(usual, changed)


def test_a_searched_decay_keeps_the_other_settings_and_allows_for_the_momentum():
    optimizer = OptimizerSpec("momentum", momentum=0.5)
    space = Space(SearchRequest(PROFILE, 1000, optimizers=[optimizer], vary=["weight_decay"]))
    recipe = space.recipe(Candidate((*space.start(0)[:-1], space.axes[-1].values.index(2)), 0.1, 900))
    assert recipe.momentum == 0.5
    assert recipe.weight_decay * recipe.policy.peak * 900 / (1 - 0.5) == pytest.approx(2, rel=0.05)


def test_embeddings_move_further_by_their_factor_and_a_tied_table_does_not():
    def moved(factor, is_tied):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 4), nn.Linear(4, 5))
        model[2].weight = model[0].weight if is_tied else model[2].weight
        before = [weight.detach().clone() for weight in model.parameters()]
        recipe = lt.parse_recipe(f"muon(weight_decay=0, embedding_rate={factor}) @ FIX(k=0.01)")
        optimizer, _ = recipe.apply(model, torch.optim.AdamW(model.parameters()), 9)
        model(torch.arange(5)).square().sum().backward()
        optimizer.step()
        return torch.stack([(now - old).norm() for now, old in zip(model.parameters(), before, strict=True)])

    assert (moved(4, False) / moved(1, False)).tolist() == pytest.approx([4, 1, 1, 1, 1], rel=1e-4)
    assert torch.equal(moved(4, True), moved(1, True))


def test_muon_orthogonalises_hidden_matrices_and_convolutions_only():
    layers = nn.Embedding(5, 4), nn.Conv2d(4, 6, 2), nn.LSTM(6, 6), nn.LayerNorm((6, 6)), nn.Linear(6, 5)
    model = nn.Sequential(*layers)
    hidden = hidden_matrices(model.modules())
    assert [tuple(weight.shape) for weight in hidden] == [(6, 4, 2, 2), (24, 6), (24, 6)]

    before, optimizer = hidden[0].detach().clone(), Muon(model.parameters(), hidden, lr=1, weight_decay=0)
    for weight in model.parameters():
        weight.grad = torch.randn_like(weight)
    optimizer.step()
    sizes = torch.linalg.svdvals((hidden[0].detach() - before).flatten(1)) / (0.2 * 16**0.5)
    assert 0.6 < sizes.min() <= sizes.max() < 1.25
    optimizer.load_state_dict(optimizer.state_dict())
    assert ("exp_avg" in optimizer.state[layers[0].weight], "exp_avg" in optimizer.state[hidden[0]]) == (True, False)


def test_configs():
    expected = RunSettings(lt.parse_policy("FIX(k=1)"), optimizer="adamw(weight_decay=0.1)")
    assert RunSettings.from_config({"recipe": "adamw(weight_decay=0.1) @ FIX(k=1)", "recipe.decay": 3}) == expected
    assert RunSettings.from_config({"policy": "FIX(k=1)", "weight_decay": 0.1}, "adamw") == expected
    config = {"recipe": "adamw(weight_decay=0.1) @ FIX(k=1)", "betas": [0.9, 0.95]}
    assert str(RunSettings.from_config(config).optimizer) == "adamw(weight_decay=0.1, betas=[0.9, 0.95])"
    with pytest.raises(lt.InputError, match="cannot set wd"):
        RunSettings.from_config({"policy": "FIX(k=1)", "wd": 0.1})
    space = search_spaces.recipes(lr_range=(0.001, 0.01))
    sampled = [RunSettings.from_config({"recipe": text}).recipe for text in space["recipe"].sample(size=60)]
    assert {recipe.optimizer for recipe in sampled} == {"adamw", "muon", "adamw-schedule-free"}
    assert len(space.grid(rates=2, decays=1)["recipe"]["grid_search"]) == 12


@pytest.mark.usefixtures("two_workers")
@pytest.mark.slow
def test_a_recipe_is_found_stored_recommended_reported_and_run_again():
    """The model can learn its examples by heart, so some finalist has weight decay."""
    task = toy_task(model=partial(deep, width=40), optimizer=own_optimizer, steps=450, metric="loss")
    result = lt.search(task, vary="all", baseline="FIX(k=0.0001)", progress=False, cpus_per_trial=2)
    tried = {record.optimizer.partition("(")[0] for record in result.records}
    assert tried >= {"adamw", "muon"}
    assert ("adamw-schedule-free" in tried) != ("want of budget: Schedule-Free" in " ".join(result.findings.notes))
    assert (result.baseline.recipe, result.findings.untried) == (lt.parse_recipe("FIX(k=0.0001)"), ())
    decayed = next(entry for entry in lt.load_result(result.out).ranking if entry.recipe.weight_decay)
    assert decayed.recipe in [each.recipe for each in lt.recommend(task, top=4)]
    assert decayed.optimizer in [e.optimizer for e in lt.Database().rank(optimizer=decayed.recipe.optimizer)[0].entries]

    again = lt.run(task, decayed.recipe, progress=False, cpus_per_trial=2)
    assert again.best.metrics == decayed.metrics
    assert "recipe.apply(model, optimizer, total_steps=450)" in Path(again.report).read_text()
