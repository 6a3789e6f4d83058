"""Made-up scripts of many shapes, under the real hook in this process, and the rate that each update really used."""

import copy
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from in_process_hook import hooked

import lrbench_tune as lt
from lrbench_tune.scripts.facts.groups import lay_out
from lrbench_tune.scripts.outcomes.notes import on_applying
from lrbench_tune.scripts.rates import check
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.rates.refitting import Expected, Refitter

RECIPE = lt.parse_recipe("LINEAR(k=0.01, end=0.001)")


class Preempted(Exception):
    pass


class Program:
    """Every gradient is 1, so under SGD a weight moves by exactly its rate. `moves` has when, and how far."""

    def __init__(self):
        self.moves = defaultdict(list)

    def step(self, optimizer, names, progress):
        weights = [group["params"][0] for group in optimizer.param_groups]
        before = [weight[0].item() for weight in weights]
        for weight in weights:
            weight.grad = torch.ones_like(weight)
        optimizer.step()
        for name, weight, was in zip(names, weights, before, strict=True):
            self.moves[name].append((progress, was - weight[0].item()))


def new_weight():
    return torch.zeros(2, dtype=torch.float64, requires_grad=True)


def sgd(weights, rates):
    return torch.optim.SGD([{"params": [weight], "lr": rate} for weight, rate in zip(weights, rates, strict=True)])


@dataclass
class Shape(Program):
    steps: int
    ratios: list  # of the first optimizer's further groups
    decays: bool
    folds: int = 1
    finder: bool = False
    critic_updates: int = 0  # of a second model, in each step
    thaw_at: int = 0  # in tenths of the run, as are the next two
    second_phase_at: int = 0
    added_at: int = 0
    rebuilds: bool = False
    dies_at: int | None = None

    def run(self, checkpoint=None):
        self.moves = defaultdict(list)
        if self.finder:
            finder = sgd([new_weight()], [1e-6])
            for step in range(12):
                finder.param_groups[0]["lr"] = 1e-6 * 3**step
                self.step(finder, ["finder"], step)
        for _ in range(self.folds):
            self._train(checkpoint)

    @property
    def heights(self):
        later = {f"later {number}": 0.1 * ratio for number, ratio in enumerate([1, *self.ratios, 0.7])}
        first = {f"first {number}": ratio for number, ratio in enumerate([1, *self.ratios])}
        return first | later | {"critic": 4, "thawed": 0.2, "added": 0.5}

    def _train(self, checkpoint):
        weights, critic, thawed = [new_weight() for _ in range(1 + len(self.ratios))], new_weight(), new_weight()
        names = [f"first {number}" for number in range(len(weights))]
        optimizers = {
            "main": sgd(weights, [0.1] * len(weights)),
            "critic": sgd([critic], [0.4]),
            "thawed": sgd([thawed], [0]),
        }
        for name, state in (checkpoint or {}).get("states", {}).items():
            optimizers[name].load_state_dict(state)
        for step in range((checkpoint or {}).get("step", 0), self.steps):
            if step == self.dies_at and checkpoint is not None and not checkpoint:
                checkpoint.update(step=step, states={n: copy.deepcopy(o.state_dict()) for n, o in optimizers.items()})
                raise Preempted
            if step and step == self.second_phase_at * self.steps // 10:
                weights.append(new_weight())
                names = [f"later {number}" for number in range(len(weights))]
            if names[0] == "later 0" and len(optimizers["main"].param_groups) < len(names):
                optimizers["main"] = sgd(weights, [0.01] * len(weights))
            elif step and step == self.added_at * self.steps // 10:
                weights.append(new_weight()), names.append("added")
                optimizers["main"].add_param_group({"params": [weights[-1]]} | {"lr": 0.05})
            elif self.rebuilds and step % 7 == 6:
                optimizers["main"] = sgd(weights, [0.1] * len(weights))
            own = 0.1 * (0.98**step if self.decays else 1)
            for group, name in zip(optimizers["main"].param_groups, names, strict=True):
                group["lr"] = own * self.heights[name]
            for update in range(self.critic_updates):
                self.step(optimizers["critic"], ["critic"], (step + update / self.critic_updates) / self.steps)
            self.step(optimizers["main"], names, step / self.steps)
            if self.thaw_at:
                is_frozen = step < self.thaw_at * self.steps // 10
                optimizers["thawed"].param_groups[0]["lr"] = 0 if is_frozen else own * 0.2
                self.step(optimizers["thawed"], ["frozen" if is_frozen else "thawed"], step / self.steps)


@st.composite
def shapes(draw):
    steps, tenth = draw(st.integers(40, 90)), st.integers(2, 7)
    shape = Shape(steps, draw(st.lists(st.sampled_from([0.1, 1, 3]), max_size=2)), decays=draw(st.booleans()))
    shape.critic_updates, shape.thaw_at = draw(st.sampled_from([0, 1, 5])), draw(st.just(0) | tenth)
    match draw(st.sampled_from(["plain", "phases", "added", "rebuilt", "resumed"])):
        case "phases":
            shape.second_phase_at, shape.decays = draw(tenth), False
        case "added":
            shape.added_at = draw(tenth)
        case "rebuilt":
            shape.rebuilds = True
        case "resumed":
            shape.dies_at = draw(st.integers(1, steps - 1))
            return shape
    shape.folds, shape.finder = draw(st.integers(1, 3)), draw(st.booleans())
    return shape


def layout_of(run):
    with hooked(RateTable(None, 0)) as trace:
        run()
    return lay_out(trace.main)


def check_moves(shape):
    one_step = 1.01 * 0.009 / shape.steps
    for name, moves in shape.moves.items():
        for progress, moved in moves:
            if name in ("finder", "frozen"):
                assert moved == pytest.approx(1e-6 * 3**progress if name == "finder" else 0)
            else:
                slack = one_step if name == "critic" or shape.critic_updates > 1 else 1e-8
                height = shape.heights[name] / (
                    shape.heights["critic"] if shape.critic_updates else 1
                )  # it steps first
                assert moved / height == pytest.approx(0.01 - 0.009 * progress, abs=slack), name


@settings(max_examples=60)
@given(shapes())
@pytest.mark.slow
def test_each_update_has_the_policys_rate_at_its_share_of_its_training(shape):
    rate_table = RateTable(RECIPE, shape.steps, layout_of(shape.run))
    checkpoint = None if shape.dies_at is None else {}
    if shape.dies_at:
        with hooked(rate_table), suppress(Preempted):
            shape.run(checkpoint)
        check_moves(shape)
    with hooked(rate_table) as trace:
        shape.run(checkpoint)
    check_moves(shape)
    assert (check.wrong_rate(trace, rate_table), check.share_done(trace.main, rate_table)) == (None, 1)


@settings(max_examples=15)
@given(shapes())
def test_own_multiplies_whatever_the_rates_are(shape):
    shape.run()
    own = shape.moves
    with hooked(RateTable(lt.parse_recipe("OWN(x=3)"), 0)):
        shape.run()
    for name, moves in own.items():
        assert [moved for _, moved in shape.moves[name]] == pytest.approx([3 * moved for _, moved in moves])


@pytest.mark.parametrize(
    "changes", [{}, {"folds": 3}, {"thaw_at": 3}, {"second_phase_at": 5}, {"added_at": 4}, {"rebuilds": True}], ids=str
)
def test_without_a_baseline_the_usual_shapes_are_right_too(changes):
    shape = Shape(50, [0.1], decays=False, **changes)
    with hooked(rate_table := RateTable(RECIPE, 50)) as trace:
        shape.run()
    check_moves(shape)
    assert list(on_applying(trace, Refitter(Path(), rate_table, Path(), Expected()), has_finished=True)) == []


@pytest.mark.parametrize(
    ("changes", "said"), [({"finder": True}, "sgd#0 did not get"), ({"critic_updates": 5}, "made 250")]
)
def test_without_a_baseline_what_went_wrong_is_said(changes, said):
    with hooked(rate_table := RateTable(RECIPE, 50)) as trace:
        Shape(50, [], decays=False, **changes).run()
    assert said in " ".join(on_applying(trace, Refitter(Path(), rate_table, Path(), Expected()), has_finished=True))


def test_stepping_group_by_group():
    program, weights = Program(), [new_weight(), new_weight()]
    with hooked(RateTable(RECIPE, 20)):
        optimizer = sgd(weights, [0.1, 0.01])
        groups = optimizer.param_groups
        for step in range(20):
            for name, group in zip("ab", groups, strict=True):
                optimizer.param_groups = [group]
                program.step(optimizer, [name], step)
    for name, height in (("a", 1), ("b", 0.1)):
        assert [moved for _, moved in program.moves[name]] == pytest.approx(
            [height * RECIPE.policy.lr(s, 20) for s in range(20)]
        )


def test_a_tensor_rate_that_groups_share_is_put_back():
    with hooked(RateTable(RECIPE, 20)):
        optimizer = torch.optim.SGD([{"params": [new_weight()]}, {"params": [new_weight()]}], lr=torch.tensor(0.5))
        Program().step(optimizer, "ab", 0)
    assert [float(group["lr"]) for group in optimizer.param_groups] == [0.5, 0.5]


def test_muon_in_the_place_of_sgd_keeps_float16_weights_finite():
    model = torch.nn.Sequential(*(torch.nn.Linear(4, 4) for _ in range(3))).half()
    before = model[1].weight.clone()
    with hooked(RateTable(lt.parse_recipe("muon @ FIX(k=0.01)"), 5)):
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        for _ in range(5):
            optimizer.zero_grad()
            (model(torch.eye(4).half()[:2]) * 1e-4).sum().backward()
            optimizer.step()
    assert all(weight.isfinite().all() for weight in model.parameters())
    assert not torch.equal(model[1].weight, before)


def test_an_optimizer_that_overrules_the_rate_is_noticed():
    class Overruling(torch.optim.Optimizer):
        def step(self):
            self.param_groups[0]["lr"] = 0.5

    def run():
        optimizer = Overruling([new_weight()], {"lr": 0.5})
        for _ in range(20):
            optimizer.step()

    with hooked(rate_table := RateTable(RECIPE, 20, layout_of(run))) as trace:
        run()
    assert "ran at a rate of 0.5, and 0.01 was meant" in check.wrong_rate(trace, rate_table)


def test_a_step_that_is_captured_in_a_cuda_graph_is_refused(monkeypatch):
    """No GPU is needed to ask torch whether it is capturing, but one is to make it say yes."""
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with hooked(RateTable(RECIPE, 20)) as trace:
        sgd([new_weight()], [0.1]).step()
    assert "CUDA graph" in trace.noted("problem")[0]


def test_many_short_trainings_are_beyond_a_policy():
    def run():
        for _ in range(40):
            optimizer = sgd([new_weight()], [0.1])
            for step in range(3):
                Program().step(optimizer, "a", step)

    assert "it trains 40 times" in layout_of(run).obstacle
