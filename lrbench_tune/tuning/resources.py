"""What each trial asks of the cluster, and how many fit at once."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import ray

from lrbench_tune.errors import InputError, check_number

_MOST_CPUS_PER_GPU = 8


class Resources(NamedTuple):
    cpus: float
    gpus: float
    concurrency: int


def check_request(cpus: float | None, gpus: float | None) -> None:
    if cpus is not None:
        check_number("cpus_per_trial", cpus, above=0)
    if gpus is not None and not 0 <= gpus <= 1:
        raise InputError(f"A trial trains on one device, so gpus_per_trial must lie from 0 to 1; got {gpus}.")


def fit_to_cluster(cpus: float | None, gpus: float | None) -> Resources:
    """Unless told otherwise, a trial takes a GPU if the cluster has any, with that GPU's share of the CPUs."""
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    gpu_nodes = [node for node in nodes if node.get("GPU")]
    if gpus is None:
        gpus = 1 if gpu_nodes else 0
    if cpus is None:
        shares = [node.get("CPU", 0) * gpus / node["GPU"] for node in gpu_nodes if gpus]
        share = min((share for share in shares if share), default=1)
        cpus = min(_MOST_CPUS_PER_GPU, math.floor(share)) or math.floor(share * 100) / 100
    concurrency = sum(_trials_that_fit(node, cpus, gpus) for node in nodes)
    if not concurrency:
        largest = {kind: max(node.get(kind, 0) for node in nodes) for kind in ("CPU", "GPU")}
        raise InputError(
            f"A trial asks for {cpus:g} CPUs and {gpus:g} GPUs, but no node has more than {largest['CPU']:g} "
            f"CPUs and {largest['GPU']:g} GPUs. Lower --cpus-per-trial or --gpus-per-trial."
        )
    return Resources(cpus, gpus, concurrency)


def _trials_that_fit(node: Mapping[str, float], cpus: float, gpus: float) -> int:
    by_cpu = math.floor(node.get("CPU", 0) / cpus + 1e-9)
    return min(by_cpu, int(node.get("GPU", 0)) * math.floor(1 / gpus + 1e-9)) if gpus else by_cpu
