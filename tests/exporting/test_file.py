"""The exported file against `apply`, under the real hook in this process."""

import ast
import io
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from in_process_hook import hooked
from torch import nn

import lrbench_tune as lt
from lrbench_tune.exporting.file import file_text
from lrbench_tune.exporting.settings import timm_flags, trainer_flags
from lrbench_tune.policies.function import FUNCTIONS
from lrbench_tune.policies.sampling import COMPOSITE, FAMILIES, RandomDraw, draw_shape, functions_in
from lrbench_tune.results.facts import GroupPlan, Layout
from lrbench_tune.scripts.rates.rate_table import RateTable

STEPS, RATIOS = 20, [1.0, 2.0]
FORMULAS = [name for name, kind in FUNCTIONS.items() if kind.family not in ("wrapper", "script")]


def loaded(recipe, steps=STEPS, own="adamw", ratios=RATIOS, notes=()):
    text = file_text(lt.parse_recipe(recipe), steps, own, ratios, notes)
    imported = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)]
    packages = {(getattr(node, "module", None) or node.names[0].name).partition(".")[0] for node in imported}
    assert packages <= {"torch", "typing_extensions", *sys.stdlib_module_names}  # which comes with torch
    exec(text, names := {})
    return Namespace(**names)


def built():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 1))
    groups = [{"params": model[:4].parameters()}, {"params": model[4].parameters(), "lr": 0.02, "weight_decay": 0}]
    return model, torch.optim.AdamW(groups, lr=0.01, betas=(0.8, 0.9))


def trained(model, optimizer, scheduler=None, steps=STEPS):
    for _ in range(steps):
        optimizer.zero_grad()
        (model(torch.eye(4)) - torch.arange(4.0)[:, None]).square().mean().backward()
        optimizer.step()
        scheduler and scheduler.step()
    return nn.utils.parameters_to_vector(model.parameters()).tolist()


def trained_in_two_halves(apply):
    model, optimizer = built()
    parts = model, *apply(model, optimizer)
    trained(*parts, steps=7)
    torch.save([part.state_dict() for part in parts], file := io.BytesIO())
    model, optimizer = built()
    parts = model, *apply(model, optimizer)
    for part, state in zip(parts, torch.load(io.BytesIO(file.getvalue()), weights_only=True), strict=True):
        part.load_state_dict(state)
    return trained(*parts, steps=STEPS - 7)


@pytest.mark.parametrize(
    "recipe",
    [
        *(str(draw_shape(RandomDraw(0), [name], False).scaled(0.05)) for name in FORMULAS),
        "WARMUP(COSINE(k=0.05), l=15%)",
        "0-5: FIX(k=0.1); 5-60%: RUNCLOCK(POLY(k=0.05, p=2)); 60%-100%: WARMUP(TRI(k0=0, k1=0.02, l=2), l=2)",
        "OWN(x=3)",
        "adamw(weight_decay=2, betas=[0.5, 0.6]) @ WSD(k=0.05)",
        "muon(weight_decay=0.5) @ WSD(k=0.05)",
        "muon @ OWN(x=2)",
        "nesterov(momentum=0.5) @ LINEAR(k=0.05)",
    ],
)
def test_the_file_gives_the_weights_of_apply_across_a_save_and_a_resume(recipe):
    layout = Layout(tuple(GroupPlan(f"adamw#{n}", STEPS, ratio, end=STEPS) for n, ratio in enumerate(RATIOS)), 20, 20)
    with hooked(RateTable(lt.parse_recipe(recipe), STEPS, layout)):
        under_apply = trained(*built())
    assert trained_in_two_halves(loaded(recipe).apply) == under_apply


def test_a_factor_on_your_own_rates_counts_once_though_a_subclass_calls_its_parents_step():
    class Subclass(torch.optim.SGD):
        def step(self):
            return super().step()

    def weights(kind):
        model, _ = built()
        return trained(model, *loaded("OWN(x=2)").apply(model, kind(model.parameters(), lr=0.01)))

    assert weights(torch.optim.SGD) == weights(Subclass)


@pytest.mark.parametrize(
    "optimizer", ["adamw-schedule-free(weight_decay=0.1)", "sgd-schedule-free", "caffe-momentum", "muon"]
)
def test_a_tasks_recipe_gives_the_weights_of_recipe_apply(optimizer):
    recipe, (model, own) = f"{optimizer} @ WARMUP(FIX(k=0.03), l=10%)", built()
    expected = trained(model, *lt.parse_recipe(recipe).apply(model, own, STEPS))
    assert trained_in_two_halves(loaded(recipe, ratios=[]).apply) == expected


@settings(max_examples=60)
@given(st.integers(0, 10_000), st.integers(30, 400))
def test_every_shape_that_a_search_can_draw_has_its_own_rates(seed, steps):
    policy = draw_shape(RandomDraw(seed), [*functions_in(*FAMILIES), COMPOSITE], True).scaled(0.1)
    rate = loaded(policy, steps).learning_rate
    assert [rate(step) for step in range(steps + 2)] == [policy.lr(step, steps) for step in range(steps + 2)]


def test_it_runs_where_lrbench_tune_cannot_be_imported_and_the_users_text_stays_text():
    note = 'a""" \\N \0 + __import__("sys").exit(3) + """'
    Path("lr_recipe.py").write_text(file_text(lt.parse_recipe("muon @ WSD(k=0.5)"), 100, "sgd", [1.0], [note]))
    code = "import sys; sys.modules['lrbench_tune'] = None; import lr_recipe; print(lr_recipe.learning_rate(10, 200))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "0.25\n"


SHAPES = ["WSD(k=0.3)", "WARMUP(LINEAR(k=0.3), l=30%)", "WARMUP(COSINE(k=0.3), l=10%)", "WARMUP(FIX(k=0.3), l=10%)"]


def rates_of(optimizer, advance):
    return [(optimizer.param_groups[0]["lr"], optimizer.step(), advance(step + 1))[0] for step in range(200)]


def meant(policy):
    return pytest.approx([lt.parse_policy(policy).lr(step, 200) for step in range(200)])


@pytest.mark.slow
@pytest.mark.parametrize("policy", SHAPES)
def test_the_trainers_flags_give_the_same_rates(policy):
    from transformers import HfArgumentParser, Trainer, TrainingArguments

    flags = trainer_flags(lt.parse_recipe(f"adamw(weight_decay=0.25) @ {policy}"), 200)
    (arguments,) = HfArgumentParser(TrainingArguments).parse_args_into_dataclasses([*flags, "--use_cpu"])
    trainer = Trainer(nn.Linear(1, 1), arguments)
    trainer.create_optimizer_and_scheduler(200)
    assert rates_of(trainer.optimizer, lambda _: trainer.lr_scheduler.step()) == meant(policy)
    assert trainer.optimizer.param_groups[0]["weight_decay"] == 0.25


@pytest.mark.slow
@pytest.mark.parametrize("policy", SHAPES)
def test_timms_flags_give_the_same_rates(policy):
    from timm.scheduler import create_scheduler

    flags = " ".join(timm_flags(lt.parse_recipe(policy), 200, 10)).replace("--sched-on-updates", "--sched-on-updates 1")
    given = (each.split() for each in flags.split("--")[1:])
    arguments = Namespace(epochs=10, **{n.replace("-", "_"): v if v.isalpha() else float(v) for n, v in given})
    optimizer = torch.optim.SGD([torch.zeros(1)], arguments.lr)
    scheduler, epochs = create_scheduler(arguments, optimizer, updates_per_epoch=20)
    assert (rates_of(optimizer, scheduler.step_update), epochs) == (meant(policy), 10)


def test_no_flags_are_given_where_they_would_give_other_rates():
    assert trainer_flags(lt.parse_recipe("WSD(k=0.3, end=0.1)"), 200) is None
    assert timm_flags(lt.parse_recipe("WSD(k=0.3)"), 200, 3) is None
