"""Looking at a script before spending anything on it."""

import json
import re
from pathlib import Path

import pytest
import torch
from script_tools import DESCENT, script_of
from toys import command, toy_task

import lrbench_tune as lt
from lrbench_tune.planning.probe import probe_of
from lrbench_tune.scripts.probing import run_here


def test_it_shows_the_facts_with_their_evidence_and_ends_early():
    code = """
torch.nn.Linear(1, 1).load_state_dict(torch.load("start.pt"))
for epoch in range(500):
    print("val loss", train(10), "test loss", 3), time.sleep(0.2)
"""
    script = script_of(DESCENT + code)
    torch.save(torch.nn.Linear(1, 1).state_dict(), "project/start.pt")
    shown = " ".join(command("inspect", "--", *script.command, cwd="project").stdout.split())
    for expected in (
        r"Length A run is 5,000 updates, from 500 × `for epoch in range\(500\)` \(train.py:\d+\), around 10 ×",
        r"Rates sgd, in 1 parameter group at 0.01 Devices cpu",
        r"'val loss' decides, and lower is better: the line 'val loss [\d.]+ test loss 3' 'test loss': the line",
        r"Resumes from start.pt",
        r"search --predict: about \d+ (s|min) on one worker",
        r"Flags to add none",
    ):
        assert re.search(expected, shown), shown
    assert sorted(file.name for file in Path("project").iterdir()) == ["start.pt", "train.py"]


@pytest.mark.parametrize(("epochs", "made", "has_score"), [(12, 30, False), (60, 40, True)])
@pytest.mark.slow
def test_a_probe_waits_longer_for_a_score_where_the_data_is_gone_over_many_times(epochs, made, has_score):
    code = f"""{DESCENT}
for epoch in range(1, {epochs} + 1):
    for batch in range(240 // {epochs}):
        x.square().sum().backward(), optimizer.step(), optimizer.zero_grad(), time.sleep(0.03)
    if epoch % ({epochs} // 6) == 0:
        print("val loss", 1 / epoch)
"""
    script = script_of(code)
    record = run_here(script, probe_of(script.examine(), 0))
    assert (record.steps, bool(record.facts.score)) == (made, has_score)


def test_every_missing_flag_is_listed_at_once():
    code = """
for epoch in range(500):
    print("test loss", value := train(10)), time.sleep(0.2)
    if value < 1e-30:
        break
"""
    shown = json.loads(command("inspect", "--json", "--", *script_of(DESCENT + code).command, cwd="project").stdout)
    assert (shown["steps"], shown["metric"], list(shown["missing"])) == (None, None, ["--steps", "--metric"])
    assert "--steps 5000, unless the script stops early" in shown["missing"]["--steps"]
    assert "--metric 'test loss'" in shown["missing"]["--metric"]


def test_a_placeholders_short_run_stands_for_the_full_one():
    facts = lt.inspect(script_of(f"{DESCENT}\nprint('val loss', train(5 * int(sys.argv[1])))", "{epochs}", epochs=40))
    assert (facts.steps, facts.metric) == (200, "val loss")


def test_a_task_is_not_inspected():
    with pytest.raises(lt.InputError, match="Only a script"):
        lt.inspect(toy_task())
