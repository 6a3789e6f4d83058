"""A real SLURM of two nodes on this machine, in a network namespace that has only loopback."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from script_tools import DESCENT
from toys import ROOT, wait_until

import lrbench_tune as lt
from lrbench_tune.tuning.allocation import (
    as_a_job_of_its_own,
    quotas,
    short_temporary_folder,
    usable_cpus,
    without_identity,
)

SCRIPT = f"""{DESCENT}
print("tasks:", os.environ.get("SLURM_NTASKS"), "job:", os.environ["SLURM_JOB_ID"])
time.sleep(1)
print("val loss", train(30))
"""
SESSION = """
job=$(sbatch --parsable tune.sbatch)
until [ "$(ls runs/*/trials 2>/dev/null | wc -l)" -ge 3 ]; do sleep 0.2; [ -n "$(squeue -h)" ] || exit 1; done
cp -rp runs/*/trials before
scontrol requeue "$job"
while [ -n "$(squeue -h)" ]; do scontrol update job="$job" starttime=now 2>/dev/null; sleep 1; done
mkdir private
TMPDIR=$PWD/private salloc -N 2 lrbench-tune apply "FIX(k=0.1)" --steps 30 -- \
    srun -N 2 unshare --mount sh -c 'mount -t tmpfs none private && exec python train.py' >applied.log 2>&1
"""


@pytest.mark.slow
@pytest.mark.timeout(400)
@pytest.mark.skipif(not shutil.which("slurmd") or os.geteuid() != 0, reason="needs SLURM's daemons, and root")
def test_the_documented_batch_file_survives_a_requeue_and_apply_reaches_every_node(tmp_path):
    (batch_file,) = re.findall(r"```sh\n(#!/bin/bash\n.*?)```", (ROOT / "docs/cluster.md").read_text(), re.DOTALL)
    Path("tune.sbatch").write_text(batch_file)
    Path("train.py").write_text(SCRIPT)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MARK": str(tmp_path),
    }
    command = ["unshare", "--net", ROOT / "tests/two_node_slurm.sh", "sh", "-c", SESSION]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    said = done.stderr + "".join(file.read_text() for file in Path().glob("*.out"))
    assert done.returncode == 0, said

    (out,) = Path("runs").iterdir()
    result = lt.load_result(out)
    assert "The job was requeued" in said
    assert (result.failures, result.best.metrics["val loss"] < result.baseline.metrics["val loss"]) == ([], True)
    finished = [file for file in Path("before").glob("*.json") if json.loads(file.read_text())["status"] != "failed"]
    assert len(finished) >= 3
    assert all(file.read_text() == (out / "trials" / file.name).read_text() for file in finished)
    assert len({json.loads(file.read_text())["node"] for file in finished}) == 2
    assert all("tasks: 1 job: 1" in log.read_text() for log in (out / "logs").iterdir())

    losses = re.findall(r"val loss (\S+)", Path("applied.log").read_text())
    assert list(map(float, losses)) == pytest.approx([2 * 0.9**60] * 2, rel=1e-4)
    wait_until(
        lambda: (
            not [p for p in psutil.process_iter(["environ"]) if (p.info["environ"] or {}).get("MARK") == str(tmp_path)]
        ),
        20,
    )


def test_outside_a_job_it_says_where_it_works(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    done = subprocess.run(
        [sys.executable, "-m", "lrbench_tune", "search", "--address", "slurm", "--", "true"],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "from sbatch or salloc" in done.stderr) == (2, True)


def test_a_rank_that_cannot_read_the_rates_does_not_train_at_its_own():
    hook = ROOT / "lrbench_tune/scripts/hook"
    done = subprocess.run(
        [sys.executable, "-c", "print(1)"],
        env={"PYTHONPATH": hook, "LRBENCH_TUNE_TRIAL": "/no"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout, "a folder that all nodes share" in done.stderr) == (3, "", True)


def test_a_trial_keeps_the_jobs_name_and_loses_its_place_in_it():
    job = dict.fromkeys(["SLURM_JOB_ID", "SLURM_NTASKS", "SLURM_PROCID", "PMI_RANK", "WORLD_SIZE", "RANKING"], "1")
    assert list(without_identity(job)) == ["SLURM_JOB_ID", "RANKING"]


def test_a_script_is_the_one_task_of_its_job_unless_it_must_start_its_own_ranks():
    job = without_identity({"SLURM_JOB_ID": "7", "SLURM_PROCID": "3", "SLURM_NTASKS": "8", "SLURM_CPUS_PER_TASK": "64"})
    names = ("SLURM_JOB_ID", "SLURM_PROCID", "SLURM_CPUS_PER_TASK", "SLURM_NTASKS")
    assert [*map(as_a_job_of_its_own(job, 4, 1).get, names)] == ["7", "0", "4", "1"]
    assert [*map(as_a_job_of_its_own(job, 4, 2).get, names)] == ["7", "0", "4", None]
    assert as_a_job_of_its_own({}, 4, 1) == {}


def test_cpus_are_counted_by_affinity_and_by_either_kind_of_cgroup():
    files = {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}
    files |= {"cpu,cpuacct/old/cpu.cfs_quota_us": "400000", "cpu,cpuacct/old/cpu.cfs_period_us": "100000"}
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert quotas("0::/job/step\n3:cpu,cpuacct:/old\n2:memory:/job", Path()) == [3, 4]
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert usable_cpus() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_rays_sockets_move_only_if_they_must(monkeypatch):
    monkeypatch.delenv("RAY_TMPDIR", raising=False)
    for folder, moved in (("/scratch/me", {}), (f"/{'a' * 54}", {"RAY_TMPDIR": "/tmp"})):
        monkeypatch.setenv("TMPDIR", folder)
        assert short_temporary_folder() == moved
