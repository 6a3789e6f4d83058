"""`apply` on a run that is not the one that was tuned, under the real hook in this process."""

import runpy
import sys
from functools import partial
from pathlib import Path

import pytest
from in_process_hook import hooked
from script_tools import DESCENT, followed, script_of

import lrbench_tune as lt
from lrbench_tune.scripts.facts.gathering import Outputs, facts_of
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.rates.refitting import Expected, Refitter

RECIPE = lt.parse_recipe("WARMUP(LINEAR(k=0.5), l=10)")
SCRIPT = """
import torch
model = torch.nn.Linear(1, 1, bias=False).double()
optimizer, moves = torch.optim.SGD(model.parameters(), lr=0.01), []
if first:
    torch.save(model.state_dict(), "last.pt"), model.load_state_dict(torch.load("last.pt"))
for epoch in range(first, epochs):
    for batch in range(batches):
        if skips and model.weight.item() > 9e9:
            continue
        before, model.weight.grad = model.weight.item(), torch.ones_like(model.weight)
        optimizer.step()
        moves.append(before - model.weight.item())
    if may_stop and model.weight.item() > 9e9:
        break
"""


def run(rate_table, settings, **options):
    Path("train.py").write_text(SCRIPT)
    usual = {"first": 0, "epochs": 5, "batches": 20, "skips": False, "may_stop": False}
    with hooked(rate_table, counts_updates=True, **options) as trace:
        moves = runpy.run_path(str(Path("train.py").absolute()), usual | settings)["moves"]
    return trace, moves


def applied(changes, tuned_with=None, is_given=False):
    trace, _ = run(RateTable(None, 0), tuned_with or {}, describes=True)
    facts = facts_of(trace, Outputs([], None, None, 0, False), Path.cwd(), 1, 0, 0, is_whole_run=True)
    answerer = partial(Refitter, directory=Path.cwd(), expected=Expected(facts, is_given, may_resume=True))
    return run(RateTable(RECIPE, 100, facts.layout), (tuned_with or {}) | changes, answerer=answerer)[1]


def rates_over(steps):
    return [RECIPE.rescaled(100, steps).policy.lr(step, steps) for step in range(steps)]


@pytest.mark.parametrize("tuned_with", [{}, {"may_stop": True}], ids=str)
@pytest.mark.parametrize(("changes", "steps"), [({}, 100), ({"epochs": 15}, 300), ({"batches": 8}, 40)])
@pytest.mark.slow
def test_the_policy_spans_the_real_run_from_its_first_update(changes, steps, tuned_with, caplog):
    assert applied(changes, tuned_with) == pytest.approx(rates_over(steps))
    assert (f"makes {steps} updates, but the policy was laid over 100" in caplog.text) == (steps != 100)


def test_a_length_that_the_user_gave_stands_with_a_warning(caplog):
    assert applied({"epochs": 6}, is_given=True)[:100] == pytest.approx(rates_over(100))
    assert "Give --steps 120" in caplog.text


def test_a_resume_from_weights_alone_goes_on_with_the_policy(caplog):
    assert applied({"first": 3}) == pytest.approx(rates_over(100)[60:])
    assert "It loaded last.pt and has 40 of 100 updates left" in caplog.text


@pytest.mark.slow
def test_a_changed_run_that_cannot_be_counted_is_stopped_at_once_and_the_remedy_works():
    code = "for epoch in range(int(sys.argv[1])):\n    if x[0] > -9: print('val loss', train(10))"
    script = script_of(DESCENT + code, 3)
    result = followed(script, policies=["LINEAR(k=0.1)"])
    longer = [sys.executable, str(Path("project/train.py").absolute()), "9"]
    with pytest.raises(
        lt.InputError, match=r"stopped at its update 1, .* 9 passes where the search's had 3.*--steps N"
    ):
        lt.apply(result, longer)
    assert lt.apply(result, longer, steps=90) == 0
