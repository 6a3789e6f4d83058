"""The rates that a script trains with, read from how far its weights moved."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from toys import command

import lrbench_tune as lt

POLICY, STEPS = "LINEAR(k=0.25, end=0.05)", 8
RATES = [lt.parse_policy(POLICY).lr(step, STEPS) for step in range(STEPS)]


@pytest.fixture(autouse=True)
def slope(own_folder, monkeypatch):
    shutil.copy(Path(__file__).with_name("slope.py"), ".")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


def check_moves(output, count=1, rates=RATES, ratio=0.1):
    moves = [json.loads(found) for found in re.findall(r"moved (.*)", output)]
    assert moves == [[pytest.approx([rate * each for rate in rates], rel=1e-4) for each in (1, ratio)]] * count


def applied(capfd, *words):
    assert lt.apply(POLICY, words, steps=STEPS) == 0
    return capfd.readouterr().out


@pytest.mark.parametrize(
    "kinds",
    [
        "two_optimizers,subclass,warm_up_by_hand,tensor_rate,failed_step,scaler,fused_scaler,compiled",
        *(pytest.param(kinds, marks=pytest.mark.slow) for kinds in ("fastai", "zero_1,zero_2,zero_3", "fsdp")),
    ],
)
def test_every_update_has_the_policys_rate_and_ratios_hold(kinds, capfd):
    check_moves(applied(capfd, "python", "slope.py", kinds, "{steps}"), len(kinds.split(",")))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lightning", "transformers"])
def test_a_run_that_was_killed_goes_on_with_the_policy_from_its_checkpoint(kind, capfd):
    words = ["python", "slope.py", kind, "{steps}"]
    assert lt.apply(POLICY, words, steps=STEPS) == 9
    check_moves(capfd.readouterr().out, rates=RATES[:6])
    check_moves(applied(capfd, *words), rates=RATES[4:])


@pytest.mark.slow
def test_keras(capfd, monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "torch")
    check_moves(applied(capfd, "python", "slope.py", "keras", "{steps}"), ratio=1)


@pytest.mark.slow
def test_a_substitute_is_refused_under_zero(capfd):
    assert lt.apply(f"muon @ {POLICY}", ["python", "slope.py", "zero_1", "{steps}"], steps=STEPS) == 1
    assert "cannot put muon faithfully" in capfd.readouterr().err


RATIOS = """
import json, torch
from torch.optim import SGD
from torch.optim.lr_scheduler import LambdaLR

def step(optimizer, *rates):
    for group, rate in zip(optimizer.param_groups, rates):
        group["lr"] = rate
    weights = [group["params"][0] for group in optimizer.param_groups]
    for weight in weights:
        weight.data, weight.grad = torch.zeros(()), torch.ones(())
    optimizer.step()
    return [round(-weight.item(), 5) for weight in weights]

def built(*rates, **options):
    alive.extend(weights := [torch.zeros(()) for _ in rates])
    return SGD([{"params": [weight], "lr": rate, **options} for weight, rate in zip(weights, rates)])

def under(*lambdas, rates=(0.1, 0.1)):
    scheduler = LambdaLR(optimizer := built(*rates), list(lambdas))
    return [(step(optimizer), scheduler.step())[0][1] for _ in range(4)]

alive, head = [], torch.zeros(())
warm = lambda s: [0.01, 0.5, 1, 0.1, 0][s]
moves = {
    "built anew": [step(SGD([head], lr=0.1 * 0.1**epoch))[0] for epoch in range(3)],
    "lambdas": under(lambda s: 1, lambda s: 0.1),
    "one warm-up": under(warm, lambda s: 0.1 * warm(s)),
    "own decays": under(lambda s: 0.5**s, lambda s: 2 * 0.1**s),
    "only the first warms up": under(warm, lambda s: 1),
    "held back": under(lambda s: 1, lambda s: s > 1, rates=(0.1, 0.01)),
}
optimizer = built(0.1, 0)
moves["thawed"] = [step(optimizer, *rates)[1] for rates in [(0.1, 0), (0.1, 0.05), (0.01, 0.001), (0, 0)]]
optimizer = built(0.1, 0.01)
LambdaLR(optimizer, lambda s: 1)
moves["from one rate"] = [step(optimizer, *rates)[1] for rates in [(0.001, 0.001), (0.05, 0.0055), (0.1, 0.01)]]
print(json.dumps(moves))
"""


@pytest.mark.slow
def test_ratios_are_the_scripts_and_its_schedule_stays_out_of_them(capfd):
    assert lt.apply("FIX(k=1)", ["python", "-c", RATIOS], steps=34) == 0
    assert json.loads(capfd.readouterr().out) == {
        "built anew": [1, 1, 1],
        "lambdas": [0.1] * 4,
        "one warm-up": [0.1] * 4,
        "own decays": [2] * 4,
        "only the first warms up": [1] * 4,
        "held back": [0, 0, 0.1, 0.1],
        "thawed": [0, 0.5, 0.5, 0.5],
        "from one rate": [0.1] * 3,
    }


@pytest.mark.parametrize(
    "words",
    [
        ["python", "-m", "slope", "plain"],
        ["bash", "go.sh"],
        pytest.param(["accelerate", "launch", "--cpu", "slope.py", "accelerate"], marks=pytest.mark.slow),
    ],
    ids=lambda words: words[0],
)
@pytest.mark.slow
def test_through_launchers(words, capfd):
    Path("go.sh").write_text('export PYTHONPATH=.\npython slope.py plain "$1" | tee log.txt')
    check_moves(applied(capfd, *words, "{steps}"))


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_trials_under_torchrun_side_by_side():
    words = ["torchrun", "--master-addr", "127.0.0.1", "--nproc-per-node", "2", "slope.py", "ddp", str(STEPS)]
    result = lt.run(lt.Script(words, "loss", steps=STEPS), [POLICY, "FIX(k=0.01)"], baseline=POLICY, progress=False)
    (record,) = (record for record in result.records if str(record.policy) == POLICY)
    check_moves(Path(result.out, "logs", f"{record.key}.log").read_text(), count=2)
    assert result.failures == []


def test_in_another_environment_with_a_sitecustomize_of_its_own(capfd, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "env"], check=True)
    (packages,) = Path("env").glob("lib/*/site-packages")
    (packages / "torch.pth").write_text(sysconfig.get_path("purelib"))
    (packages / "sitecustomize.py").write_text(
        "import importlib.util\nprint('theirs ran; ours:', importlib.util.find_spec('lrbench_tune'))"
    )
    output = applied(capfd, "env/bin/python", "slope.py", "plain", "{steps}")
    assert "theirs ran; ours: None" in output
    check_moves(output)


def test_apply_passes_the_status_through_and_warns_if_nothing_stepped():
    failed = command("apply", POLICY, "--steps", 5, "--", "sh", "-c", "echo $0 {x}; exit 7", "{steps}; rm -r .")
    assert (failed.returncode, failed.stdout) == (7, "5; rm -r . {x}\n")
    assert "the policy was not applied" in command("apply", POLICY, "--steps", 5, "--", "true").stderr
