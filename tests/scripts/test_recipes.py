"""A recipe put into a script from outside trains as `recipe.apply` does in its code."""

import sys
from pathlib import Path

import pytest
import torch
from toys import python

import lrbench_tune as lt

SCRIPT = """
import sys, torch
from torch import nn
torch.manual_seed(0)
body, head = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh()), nn.Linear(8, 1)
model, x = lambda x: head(body(x)), torch.randn(32, 4)
groups = [{"params": body.parameters()}, {"params": head.parameters(), "lr": 0.02, "weight_decay": 0}]
optimizer, scheduler = torch.optim.AdamW(groups, lr=0.01, betas=(0.8, 0.9)), None
if "@" in sys.argv[-1]:
    import lrbench_tune as lt
    optimizer, scheduler = lt.parse_recipe(sys.argv[-1]).apply(nn.Sequential(body, head), optimizer, 8)

def closure():
    optimizer.zero_grad()
    (loss := (model(x) - x[:, :1] ** 2).square().mean()).backward()
    return loss

for step in range(8):
    optimizer.step(closure=closure) if step % 2 else (closure(), optimizer.step())
    scheduler and scheduler.step()
print("loss", closure().item())
torch.save(nn.utils.parameters_to_vector([*body.parameters(), *head.parameters()]), "weights.pt")
"""


@pytest.fixture(autouse=True)
def script(own_folder):
    Path("train.py").write_text(SCRIPT)


@pytest.mark.parametrize(
    "optimizer",
    ["muon(weight_decay=0.5, momentum=0.5)", "adamw(weight_decay=2, betas=[0.5, 0.6])", "nesterov(momentum=0.5)"],
)
@pytest.mark.slow
def test_the_same_weights(optimizer):
    recipe = f"{optimizer} @ LINEAR(k=0.05)"
    assert python("train.py", recipe).returncode == 0
    from_inside = torch.load("weights.pt")
    assert lt.apply(recipe, [sys.executable, "train.py"], steps=8) == 0
    torch.testing.assert_close(torch.load("weights.pt"), from_inside)


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_a_search_names_what_it_left_out_and_apply_repeats_its_winner(capfd):
    result = lt.search(lt.Script([sys.executable, "train.py"], "loss"), vary="all", budget=5, progress=False)
    assert ("muon" in result.task.takes, result.task.has_hidden_matrices) == (True, True)
    assert any(entry.recipe.optimizer == "muon" for entry in result.ranking)
    assert any("Left out: Schedule-Free" in note for note in result.findings.notes)
    assert lt.apply(result) == 0
    assert f"loss {result.best.metrics['loss']}" in capfd.readouterr().out
    with pytest.raises(lt.InputError, match="cannot be put into"):
        lt.apply("adamw-schedule-free @ FIX(k=1)", ["true"], steps=8)
