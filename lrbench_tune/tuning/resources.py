"""What each trial asks of the cluster, and how many fit at once."""

import logging
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from lrbench_tune.errors import InputError, check_number
from lrbench_tune.tuning.cluster import is_private
from lrbench_tune.tuning.nodes import has_usable_gpu, live_nodes

_MOST_CPUS_PER_GPU = 8
_TRIALS_FOR_AUTOSCALER = 8  # it adds nodes only for trials that are waiting

logger = logging.getLogger("lrbench_tune")


class Resources(NamedTuple):
    """The CPUs and GPUs of a trial, and how many run at once. With `must_wait`, no node fits one yet."""

    cpus: float
    gpus: float
    concurrency: int
    must_wait: bool = False


def check_request(cpus: float | None, gpus: float | None) -> None:
    """Raise InputError unless these are valid numbers of CPUs and GPUs for a trial."""
    if cpus is not None:
        check_number("cpus_per_trial", cpus, above=0.001)
    if gpus is not None and not (gpus == 0 or 0.001 <= gpus <= 1 or (gpus > 1 and gpus % 1 == 0)):
        raise InputError(f"gpus_per_trial must be a whole number, or a fraction from 0 to 1; got {gpus}.")


def fit_to_cluster(
    task_uses_our_torch: bool, cpus: float | None, gpus: float | None, autoscale: bool | None = None
) -> Resources:
    """Choose a trial's resources. By default it takes a GPU if there is any, with that GPU's share of the CPUs."""
    with_gpus = [node for node in live_nodes() if node["Resources"].get("GPU")]
    nodes, gpu_nodes = ([node["Resources"] for node in each] for each in (live_nodes(), with_gpus))
    if with_gpus and gpus != 0 and task_uses_our_torch and not has_usable_gpu(with_gpus[0]):
        logger.warning(
            "Ray counts a GPU that torch cannot use, so trials train on the CPU%s. `lrbench-tune doctor` says why.",
            ", and still reserve it as --gpus-per-trial asks" if gpus else "",
        )
        gpus = gpus or 0
    if gpus is None:
        gpus = 1 if gpu_nodes else 0
    if cpus is None:
        shares = [node.get("CPU", 0) * gpus / node["GPU"] for node in gpu_nodes if gpus]
        share = min((share for share in shares if share), default=1)
        cpus = min(_MOST_CPUS_PER_GPU * max(1, gpus), math.floor(share)) or math.floor(share * 100) / 100
    concurrency = sum(_trials_that_fit(node, cpus, gpus) for node in nodes)
    if _can_grow() if autoscale is None else autoscale:
        return Resources(cpus, gpus, max(concurrency, _TRIALS_FOR_AUTOSCALER), must_wait=not concurrency)
    if not concurrency:
        largest = {kind: max(node.get(kind, 0) for node in nodes) for kind in ("CPU", "GPU")}
        raise InputError(
            f"A trial asks for {cpus:g} CPUs and {gpus:g} GPUs, but no node has more than {largest['CPU']:g} "
            f"CPUs and {largest['GPU']:g} GPUs. Lower --cpus-per-trial or --gpus-per-trial, "
            "or pass --autoscale if nodes will be added."
        )
    return Resources(cpus, gpus, concurrency)


def _can_grow() -> bool:
    """Guess whether there is an autoscaler, from the marks of Ray's cluster launcher and KubeRay. Ray does not say."""
    launched = os.access(Path.home() / "ray_bootstrap_config.yaml", os.F_OK) or "RAY_CLUSTER_NAME" in os.environ
    return launched and not is_private()


def _trials_that_fit(node: Mapping[str, float], cpus: float, gpus: float) -> int:
    by_cpu = math.floor(node.get("CPU", 0) / cpus + 1e-9)
    if not gpus:
        return by_cpu
    devices = int(node.get("GPU", 0))
    return min(by_cpu, devices // int(gpus) if gpus > 1 else devices * math.floor(1 / gpus + 1e-9))
