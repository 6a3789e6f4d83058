"""A Ray on every node of the SLURM job that this process runs in.

The head lives in the driver and runs no trial, so the driver may be on a login node. One `srun` starts this module on
each node, which joins the head and lasts until its input ends.
"""

import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

import psutil

from lrbench_tune.errors import InputError
from lrbench_tune.tuning.allocation import short_temporary_folder, slurm_job, usable_cpus, without_identity
from lrbench_tune.tuning.reaper import reaping

_ALL_ON_ONE_MACHINE = "127.0.0.2"  # Ray would put an outward address in the place of 127.0.0.1
_SECONDS_TO_JOIN, _SECONDS_TO_LEAVE, _SECONDS_OF_GRACE = 300, 20, 3


def job_nodes() -> list[str]:
    """Return the names of the job's nodes. Raise InputError outside a job, or in a step with several tasks."""
    if not (slurm_job() and os.environ.get("SLURM_JOB_NODELIST") and shutil.which("srun")):
        raise InputError(
            "--address slurm works inside a job. Start it from sbatch or salloc; docs/cluster.md has a batch file."
        )
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        raise InputError(
            "lrbench-tune was started once for each task. Leave out srun before it: it starts the other nodes itself."
        )
    return _scontrol("hostnames", os.environ["SLURM_JOB_NODELIST"]).split()


def address_towards(nodes: list[str]) -> str:
    """Return this machine's address, as the job's other nodes reach it."""
    hosts = re.findall(r"NodeAddr=(\S+)", _scontrol("node", ",".join(nodes)))
    own = [_own_address(host) for host in hosts]
    return next((each for each in own if not each.startswith("127.")), _ALL_ON_ONE_MACHINE)


@contextmanager
def workers_on(nodes: list[str], head: str) -> Iterator[None]:
    """Run a Ray worker on each node. All have joined when the block begins, and are gone after it."""
    import ray

    count = str(len(nodes))
    step = ["srun", "--overlap", "--whole", "--cpu-bind=none", "--export=ALL", "-N", count, "-n", count]
    command = [*step, "--ntasks-per-node=1", sys.executable, "-P", "-m", __name__, head]
    with tempfile.TemporaryFile() as log:
        srun = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True)
        try:
            deadline = time.monotonic() + _SECONDS_TO_JOIN
            while sum(node["Alive"] for node in ray.nodes()) <= len(nodes):
                if srun.poll() is not None or time.monotonic() > deadline:
                    raise InputError(
                        f"The job's nodes did not join Ray at {head}. Each needs this Python, and a way to that "
                        f"address. {_tail(log)}"
                    )
                time.sleep(0.3)
            yield
        finally:
            with suppress(subprocess.TimeoutExpired):
                srun.communicate(timeout=_SECONDS_TO_LEAVE)
            srun.terminate()
            srun.wait()


@contextmanager
def ending_with_the_job() -> Iterator[None]:
    """Kill the driver shortly after SLURM ends the job. All that has finished is stored by then.

    SLURM signals all of a job's processes at once. The driver would then wait a minute for its head, deep inside Ray,
    and keep the run folder locked against the requeued job.
    """
    watcher = f"trap 'sleep {_SECONDS_OF_GRACE}; kill -KILL {os.getpid()}' TERM; read _"
    with subprocess.Popen(["sh", "-c", watcher], stdin=subprocess.PIPE) as process:
        try:
            yield
        finally:
            process.kill()


def _serve(head: str) -> None:
    """Run this node's Ray until input ends, with free ports and its own folder, as other jobs may share the node."""
    host = head.rpartition(":")[0]
    own = host if host == _ALL_ON_ONE_MACHINE else _own_address(host)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with tempfile.TemporaryDirectory(
        dir=short_temporary_folder(spare=8).get("RAY_TMPDIR"), ignore_cleanup_errors=True
    ) as folder:
        options = [
            f"--address={head}",
            f"--node-ip-address={own}",
            f"--num-cpus={usable_cpus()}",
            f"--temp-dir={folder}",
        ]
        ports = ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
        command = [sys.executable, "-P", "-m", "ray.scripts.scripts", "start", "--block", *options, *ports]
        node = psutil.Popen(command, env=without_identity(os.environ), stdin=subprocess.DEVNULL)
        with reaping([node]):
            try:
                while node.poll() is None and not _has_input_ended():
                    pass
            finally:
                with suppress(psutil.Error):
                    node.terminate()
                    node.wait(5)
                with suppress(psutil.Error):
                    node.kill()


def _has_input_ended() -> bool:
    return bool(select.select([sys.stdin], [], [], 1)[0]) and not sys.stdin.buffer.read(1)


def _own_address(host: str) -> str:
    """Return this machine's address on the route to `host`. Connecting a datagram socket sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))
        return str(probe.getsockname()[0])


def _scontrol(*words: str) -> str:
    done = subprocess.run(["scontrol", "show", *words], capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"scontrol cannot list the job's nodes: {done.stderr.strip()}")
    return done.stdout


def _tail(log: IO[bytes]) -> str:
    log.seek(0)
    return "\n  ".join(["srun says:", *log.read().decode(errors="replace").splitlines()[-20:]])


if __name__ == "__main__":
    _serve(sys.argv[1])
