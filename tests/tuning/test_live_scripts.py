"""Scripts under the Tune plug-ins, and in the set-ups that people have."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest
from ray import tune
from script_tools import DESCENT, finished, followed, log_of, runner_for, script_of
from toys import ROOT, python

import lrbench_tune as lt
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.plans.compose import Compose
from lrbench_tune.planning.plans.verify import Verify
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.tuning import cluster

# Its score never improves. With a gradient of 1, each update moves the weight by its rate.
FLAT = f"""{DESCENT}
if "RANK" in os.environ:
    torch.distributed.init_process_group("gloo")
x.data, moves = torch.zeros(2, dtype=torch.float64), []
for step in range(40):
    before, x.grad = x[0].item(), torch.ones_like(x)
    if "RANK" in os.environ:
        torch.distributed.all_reduce(torch.ones(1))
    optimizer.step()
    moves.append(round(before - x[0].item(), 6))
    time.sleep(0.02 if step < 15 or moves[-1] != 0.5 else 0.5)  # a change is due, and may take a busy machine long
    if step % 5 == 4 and os.environ.get("RANK", "0") == "0":
        print("val loss", 1)
print(f"moved {{moves}}\\n", end="")
"""
FALLING = f"""{DESCENT}
for _ in range(20):
    loss = train(5)
    print("val loss", loss)
    time.sleep(0 if 0.1 < loss < 1e60 else 1)  # it is due to be stopped
print("finished")
"""
RULE = lt.Plateau(["FIX(k=0.5)", "FIX(k=0.25)"], monitor="val loss", patience=2, turn=0)


def check_changed(policy, output, ranks=1):
    rates = [policy.lr(step, 40) for step in range(40)]
    assert [json.loads(each) for each in re.findall("moved (.*)", output)] == [rates] * ranks
    assert (rates[14], rates[-1]) == (0.5, 0.25)


def tuned(script, policy, scheduler, **options):
    config, place = {"policy": policy}, str(Path("tune").absolute())
    analysis = tune.run(
        lt.trainable(script), config=config, scheduler=scheduler, storage_path=place, verbose=0, **options
    )
    (log,) = Path(place).rglob("logs/*.log")
    return analysis, log.read_text()


@pytest.mark.usefixtures("two_workers")
@pytest.mark.slow
def test_the_scheduler_stops_a_script_at_the_target():
    script = script_of(FALLING, metric="val loss", steps=100)
    analysis, output = tuned(
        script, "FIX(k=0.1)", lt.LRBenchScheduler(target=0.1), callbacks=[lt.DatabaseCallback(script)]
    )
    (entry,) = lt.rank(analysis)
    assert (entry.metrics["steps_to_target"], entry.metrics["val loss"]) == (15, pytest.approx(2 * 0.9**30, rel=1e-4))
    assert "finished" not in output


@pytest.mark.usefixtures("two_workers")
@pytest.mark.slow
def test_the_scheduler_changes_a_running_scripts_policy_and_apply_replays_it(capfd, monkeypatch):
    script = script_of(FLAT, metric="val loss", steps=40)
    analysis, output = tuned(
        script, "FIX(k=1)", lt.LRBenchScheduler(plateau=RULE), callbacks=[lt.DatabaseCallback(script)]
    )
    (entry,) = lt.rank(analysis)
    check_changed(entry.policy, output)
    assert lt.Database().rank()[0].entries[0].policy == entry.policy
    monkeypatch.chdir("project")
    capfd.readouterr()
    assert lt.apply(entry.policy, script.command, steps=40) == 0
    check_changed(entry.policy, capfd.readouterr().out)


@pytest.mark.slow
def test_two_ranks_change_at_the_same_update_and_stop_together(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    launch = [str(Path(sys.executable).with_name("torchrun")), "--master-addr", "127.0.0.1", "--nproc-per-node", "2"]
    script = replace(script_of(FLAT, metric="val loss", steps=40), command=[*launch, "train.py"])
    runner = runner_for(script, folder := RunFolder("run"))
    record = finished(runner(Trial(RULE.policies[0], 40, plateau=RULE), script.examine()))
    check_changed(record.policy, Path(folder.locate(f"logs/{record.key}.log")).read_text(), ranks=2)
    record = finished(runner(Trial(RULE.policies[0], 40, role="race", target=1), script.examine()))
    assert (record.status, record.steps_trained) == ("stopped", 5)
    assert "moved" not in Path(folder.locate(f"logs/{record.key}.log")).read_text()


@pytest.mark.slow
def test_verify_stops_a_script_at_the_target_and_one_that_diverged_is_ended():
    script = script_of(FALLING)
    result = followed(script, Verify, baseline="FIX(k=0.1)", target=0.1, compare=False, budget=2)
    assert result.findings.verdict.reason == "FIX(k=0.1) met the target at step 15."
    assert "finished" not in log_of(result, result.best)
    record = finished(runner_for(script)(Trial(lt.parse_policy("FIX(k=1e6)"), 100), result.task))
    assert (record.status, record.steps_trained < 70) == ("diverged", True)


@pytest.mark.slow
def test_compose_works_by_the_plateau_rule():
    result = followed(script_of(FLAT), Compose, method="plateau", functions=["FIX"], stages=4, plateau=RULE.to_dict())
    (entry,) = (entry for entry in result.ranking if entry is not result.baseline)
    check_changed(entry.policy, log_of(result, entry))


@pytest.mark.slow
def test_the_example():
    done = python(ROOT / "examples/script_in_tune.py")
    steps = re.findall(r"^rank \d .* (\d+)\.0$", done.stdout, re.MULTILINE)
    assert steps, done.stderr[-2000:]
    assert int(steps[0]) < 1500


def test_a_full_disk_ends_the_run_with_the_remedy():
    script = script_of("open('/dev/full', 'w', 1).write('a\\n')", steps=5)
    with pytest.raises(lt.StorageError, match=r"is full.*--scratch DIR"):
        finished(runner_for(script)(Trial(lt.parse_policy("FIX(k=1)"), 5), script.examine()))


@pytest.mark.slow
def test_under_uv_run_with_a_long_tmpdir_and_a_scratch_folder(tmp_path):
    script_of(f"{DESCENT}\nprint(os.getcwd(), 'val loss', train(5))")
    Path("project/pyproject.toml").write_text('[project]\nname = "a"\nversion = "1"\n')
    with Path("project/data.bin").open("wb") as file:
        file.truncate(600 << 20)
    (temporary := tmp_path / ("t" * 40)).mkdir()
    uv = [shutil.which("uv", path=Path(sys.executable).parent), "run", "--no-sync", "--active"]
    words = [sys.executable, "-m", "lrbench_tune", "run", "OWN(x=2)", "--out", "a", "--scratch", tmp_path / "fast"]
    environment = os.environ | {"TMPDIR": str(temporary), "VIRTUAL_ENV": sys.prefix, "UV_OFFLINE": "1"}
    done = subprocess.run(
        [*uv, *words, "--", sys.executable, "train.py"], cwd="project", env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert all(log.read_text().startswith(str(tmp_path / "fast")) for log in Path("project/a/logs").iterdir())


@pytest.mark.slow
def test_accelerate_takes_the_trials_port_and_deepspeeds_rank_its_device(monkeypatch):
    code = """
import base64, os, sys
if "LOCAL_RANK" in os.environ:
    raise SystemExit(f"the rank has GPU {os.environ['CUDA_VISIBLE_DEVICES']}")
import accelerate.commands.launch as accelerate, deepspeed.launcher.launch as deepspeed
arguments = accelerate.launch_command_parser().parse_args(["--cpu", "--main_process_port", "29500", "-m", "this"])
accelerate.launch_command(arguments)
assert arguments.main_process_port == int(os.environ["MASTER_PORT"])
first_gpu = base64.urlsafe_b64encode(b'{"localhost": [0]}').decode()  # as --num_gpus 1 asks
sys.argv[1:] = [f"--world_info={first_gpu}", "train.py"]
deepspeed.main()
"""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2")
    script = script_of(code, steps=5)
    record = finished(runner_for(script)(Trial(lt.parse_policy("FIX(k=1)"), 5), script.examine()))
    assert "the rank has GPU 2" in record.error


def test_a_head_that_dies_while_it_is_being_joined_is_noticed():
    head = socket.create_server(("127.0.0.1", 0))
    threading.Timer(0.5, head.close).start()
    with (
        pytest.raises(lt.InputError, match="went away"),
        cluster._interrupted_if_it_dies(f"127.0.0.1:{head.getsockname()[1]}"),
    ):
        for _ in range(300):
            time.sleep(0.1)
