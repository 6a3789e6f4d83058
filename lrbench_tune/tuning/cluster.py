"""Finding a Ray to run on, or starting a private one."""

import logging
import os
import socket
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

import psutil
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lrbench_tune.errors import InputError
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.tuning import ray_internals
from lrbench_tune.tuning.reaper import reaping

_PRIVATE_MARK = "LRBENCH_TUNE_PRIVATE_RAY"
_PRIVATE_RAY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, this keeps Ray on loopback everywhere
    "RAY_USAGE_STATS_ENABLED": "0",
    _PRIVATE_MARK: "1",
}


@contextmanager
def local_ray(**ray_init_options: Any) -> Iterator[None]:
    """A Ray on this machine that listens on loopback only and contacts nothing outside. It ends with the block.

    A plain `ray.init()`, which Tune calls if you have not, looks up a public DNS server and cloud metadata.
    """
    if ray.is_initialized():
        raise InputError("Ray is already running in this process. Use it as it is, or call ray.shutdown().")
    with patch.dict(os.environ, _PRIVATE_RAY), ray_internals.loopback_start(), ray_internals.unnamed_job():
        earlier = set(psutil.Process().children())
        with ExitStack() as after_shutdown:
            try:
                ray.init(address="local", include_dashboard=False, **ray_init_options)
                started = set(psutil.Process().children()) - earlier
                after_shutdown.enter_context(reaping(child for child in started if child.name() == "raylet"))
                yield
            finally:
                ray.shutdown()


def is_private() -> bool:
    return _PRIVATE_MARK in os.environ


@contextmanager
def connected(address: str | None, verbose: bool) -> Iterator[None]:
    """The Ray that this process already has, else the one at `address` or running here, else a private one."""
    if ray.is_initialized():
        yield
        return
    noise: dict[str, Any] = {} if verbose else {"logging_level": logging.CRITICAL, "log_to_driver": False}
    address = _resolve(address)
    with ExitStack() as stack:
        if not verbose:
            stack.enter_context(ray_internals.without_obituaries())
        if address is None:
            with nullcontext() if verbose else _muted_stderr():
                stack.enter_context(local_ray(**noise))
        else:
            stack.callback(ray.shutdown)
            with ray_internals.unnamed_job():
                ray.init(address=address, **noise)
        yield


@contextmanager
def _muted_stderr() -> Iterator[None]:
    """Ray's C++ side writes to the descriptor itself, as when it first makes an authentication token."""
    original = os.dup(2)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)


def _resolve(address: str | None) -> str | None:
    """The cluster to join, or None for a private Ray. Ray itself takes minutes to give up on a dead address."""
    address = address or os.environ.get("RAY_ADDRESS")
    if address == "local":
        return None
    if not address or address == "auto":
        started = ray_internals.last_started_address()
        if started and _answers(started):
            return started
        if address:
            raise InputError("No Ray cluster is running here. Run `ray start --head`, or leave out the address.")
        return None
    if "://" in address:
        raise InputError(
            f"The address {address} is not a cluster's HOST:PORT. From outside a cluster, use `ray job submit`."
        )
    if not _answers(address):
        raise InputError(f"No Ray cluster answers at {address}. Give the HOST:PORT that `ray start --head` printed.")
    return address


def check_shared(folder: RunFolder) -> None:
    """Make sure now, not at the first checkpoint, that every node that can train sees the run folder."""
    here = ray.get_runtime_context().get_node_id()
    others = [n for n in ray.nodes() if n["Alive"] and n["Resources"].get("CPU") and n["NodeID"] != here]
    if not others:
        return
    marker, location = f".shared-{uuid.uuid4().hex}", folder.location
    look = ray.remote(lambda: RunFolder(location).exists(marker))
    folder.write(marker, b"")
    try:
        looks = {
            node["NodeManagerAddress"] + f" ({node['NodeID'][:8]})": look.options(
                num_cpus=0, scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=True)
            ).remote()
            for node in others
        }
        blind = [name for name, answer in looks.items() if not ray.get(answer)]
    except ray.exceptions.RayTaskError as error:
        raise InputError(
            f"A node cannot check the run folder: {error.cause}. Is lrbench-tune installed there?"
        ) from None
    finally:
        folder.remove(marker)
    if blind:
        raise InputError(
            f"The run folder {location} is not shared with the node {', '.join(blind[:3])}. "
            "Point --out at a folder that every node mounts, or at a URI such as s3://bucket/run."
        )


def _answers(address: str) -> bool:
    try:
        parts = urlsplit(f"//{address}")
        socket.create_connection((parts.hostname, parts.port or 0), timeout=5).close()
    except (OSError, ValueError):
        return False
    return True
