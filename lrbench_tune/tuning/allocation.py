"""What this process may use of its machine, and what a batch system has told it."""

import math
import os
import re
import socket
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from lrbench_tune.errors import InputError

_LONGEST_TEMPORARY = 32  # characters: Ray adds 70 to it for a socket, whose path may have 103
# A script may name its files after the job. All else would tell a framework that it is one of the job's tasks.
_OF_THE_JOB = re.compile(r"SLURM_(JOB_?ID|JOB_NAME|ARRAY_\w+|TMPDIR|SUBMIT_DIR|CLUSTER_NAME|CONF)")
_OF_A_TASK = re.compile(r"(SLURM|PMIX?|OMPI_COMM_WORLD)_\w+|(LOCAL_|GROUP_|NODE_)?RANK|(LOCAL_)?WORLD_SIZE")


def usable_cpus() -> int:
    """Return how many CPUs this process may use, by its affinity, its cgroup quotas and its SLURM job."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    with suppress(OSError):
        counts += quotas(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    if os.environ.get("SLURM_CPUS_ON_NODE", "").isdecimal():
        counts.append(int(os.environ["SLURM_CPUS_ON_NODE"]))
    return max(1, min(counts))


def quotas(membership: str, root: Path) -> list[int]:
    """Return the quotas, in CPUs, of the process's cgroups and their ancestors, under cgroups v1 or v2."""
    found = []
    for _, controllers, path in (line.split(":", 2) for line in membership.splitlines()):
        is_first_version = "cpu" in controllers.split(",")
        if controllers and not is_first_version:
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if is_first_version else ("cpu.max",)
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                text = " ".join((root / controllers / group / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    found.append(math.ceil(quota / period))
    return found


def short_temporary_folder(spare: int = 0) -> dict[str, str]:
    """Return a setting of RAY_TMPDIR if the usual folder's path is too long for Ray's sockets, or else nothing."""
    usual = os.environ.get("RAY_TMPDIR") or os.environ.get("TMPDIR", "")
    if len(os.fsencode(usual)) + spare <= _LONGEST_TEMPORARY:
        return {}
    for folder in ("/tmp", "/var/tmp", "/dev/shm"):
        if os.access(folder, os.W_OK):
            return {"RAY_TMPDIR": folder}
    raise InputError(f"{usual} is too long a path for Ray's sockets. Set RAY_TMPDIR to a shorter one.")


def without_identity(environment: Mapping[str, str]) -> dict[str, str]:
    """Drop the SLURM, MPI and rank variables that would make a trial take itself for one of the job's tasks."""
    return {
        name: value
        for name, value in environment.items()
        if _OF_THE_JOB.fullmatch(name) or not _OF_A_TASK.fullmatch(name)
    }


def as_a_job_of_its_own(environment: Mapping[str, str], cpus: int, gpus: float) -> dict[str, str]:
    """Return an environment in which a script sees its SLURM job as one task, with the trial's CPUs.

    A script reads a job's id together with its place in it. With several GPUs it is not told the number of tasks, or
    Lightning would leave it to SLURM to start its ranks.
    """
    if "SLURM_JOB_ID" not in environment:
        return dict(environment)
    place = dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"), "0")
    place |= dict.fromkeys(("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"), str(cpus))
    place |= dict.fromkeys(("SLURM_NODELIST", "SLURM_JOB_NODELIST"), socket.gethostname())
    counts = ["SLURM_NNODES", "SLURM_JOB_NUM_NODES", *(["SLURM_NTASKS"] if gpus <= 1 else [])]
    return {**environment, **place, **dict.fromkeys(counts, "1")}


def slurm_job() -> str | None:
    """Return the id of the SLURM job that this process runs in, if any."""
    return os.environ.get("SLURM_JOB_ID")


def is_requeued() -> bool:
    """Return whether this process runs in a SLURM job that has been restarted."""
    return bool(slurm_job()) and os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
