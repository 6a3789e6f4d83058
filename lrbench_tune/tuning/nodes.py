"""Asking a cluster's nodes before any trial starts: what they see, and whether a task works there."""

import logging
import logging.handlers
import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lrbench_tune.errors import InputError, StorageError, describe
from lrbench_tune.planning.workload import Workload
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.tuning.overrides import environment
from lrbench_tune.tuning.shipping import Parcel, pack

Node = Mapping[str, Any]
_OF_STORAGE = ("AWS_", "GOOGLE_APPLICATION_CREDENTIALS", "AZURE_")
_SECONDS_TO_ANSWER = 120

logger = logging.getLogger("lrbench_tune")


def live_nodes() -> list[Node]:
    return [node for node in ray.nodes() if node["Alive"]]


def node_name(node: Node) -> str:
    return f"{node['NodeManagerAddress']} ({node['NodeID'][:8]})"


def storage_variables(variables: Mapping[str, str]) -> dict[str, str]:
    """Return the environment variables with which the driver reaches an object store. Workers need them too."""
    return {name: value for name, value in variables.items() if name.startswith(_OF_STORAGE)}


def ask(nodes: Sequence[Node], question: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Call `question` on each node, and return each answer or exception. Its process then ends, to free any GPU."""

    def answer(variables: dict[str, str]) -> Any:
        with environment(variables):
            return question(*arguments)

    remote = ray.remote(num_cpus=0, max_calls=1, max_retries=0)(answer)
    places = (NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes)
    pending = [remote.options(scheduling_strategy=place).remote(storage_variables(os.environ)) for place in places]
    ready = ray.wait(pending, num_returns=len(pending), timeout=_SECONDS_TO_ANSWER)[0] if pending else []
    return [
        _result(each) if each in ready else TimeoutError(f"no answer in {_SECONDS_TO_ANSWER} s") for each in pending
    ]


def check_shared(folder: RunFolder) -> None:
    """Make sure now, not at the first checkpoint, that every node that can train sees the run folder."""
    here = ray.get_runtime_context().get_node_id()
    others = [node for node in live_nodes() if node["Resources"].get("CPU") and node["NodeID"] != here]
    if not others:
        return
    marker, location = f".shared-{uuid.uuid4().hex}", folder.location
    folder.write(marker, b"")
    try:
        answers = ask(others, lambda: RunFolder(location).exists(marker))
    finally:
        folder.remove(marker)
    for node, answer in zip(others, answers, strict=True):
        if isinstance(answer, Exception) and not isinstance(answer, ray.exceptions.RayError):  # it may just have left
            remedy = "" if isinstance(answer, StorageError | InputError) else " Is lrbench-tune installed there?"
            raise InputError(f"The node {node_name(node)} cannot check the run folder: {describe(answer)}{remedy}")
        if not answer:
            raise InputError(
                f"The run folder {location} is not shared with the node {node_name(node)}. "
                "Point --out at a folder that every node mounts, or at a URI such as s3://bucket/run."
            )


def has_usable_gpu(node: Node) -> bool:
    """Return whether torch can use the node's GPU. Ray also counts those that it has no driver or build for."""

    def is_usable() -> bool:
        from lrbench_tune.training.process import accelerator

        return accelerator() is not None

    is_here = node["NodeID"] == ray.get_runtime_context().get_node_id() and "CUDA_VISIBLE_DEVICES" not in os.environ
    return is_usable() if is_here else ask([node], is_usable)[0] is not False


def examine_on_a_gpu(task: Workload, cpus: float, gpus: float) -> TaskProfile:
    """Profile the task with a trial's resources, since what works on the driver's CPU may differ there."""

    def examine(parcel: Parcel) -> tuple[TaskProfile, list[str]]:
        said = logging.handlers.BufferingHandler(100)
        logging.getLogger("lrbench_tune").addHandler(said)
        return parcel.open().examine(gpus), [record.getMessage() for record in said.buffer]

    answer = _result(ray.remote(num_cpus=cpus, num_gpus=gpus, max_calls=1)(examine).remote(pack(task)))
    if isinstance(answer, InputError):
        raise answer
    if isinstance(answer, Exception):
        raise InputError(f"The task fails on a worker: {describe(answer)}")
    for warning in answer[1]:
        logger.warning(warning)
    profile: TaskProfile = answer[0]
    return profile


def _result(pending: Any) -> Any:
    try:
        return ray.get(pending)
    except ray.exceptions.RayError as error:
        return getattr(error, "cause", None) or error
