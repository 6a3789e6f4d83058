"""Finding a Ray to run on, or starting a private one."""

import _thread
import logging
import os
import re
import secrets
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil
import ray

from lrbench_tune.errors import InputError
from lrbench_tune.tuning import ray_internals, slurm
from lrbench_tune.tuning.allocation import short_temporary_folder, usable_cpus
from lrbench_tune.tuning.overrides import environment
from lrbench_tune.tuning.reaper import reaping

SLURM = "slurm"
_PRIVATE_MARK = "LRBENCH_TUNE_PRIVATE_RAY"
_THROWAWAY_TOKEN = secrets.token_hex(32)  # one for the process, as Ray reads it only once
_FROM_OUTSIDE = "From outside a cluster, use `ray job submit`."
_WHICH_PORT = "Give the HOST:PORT that `ray start --head` printed: by default port 6379, not the dashboard's 8265."
_PATIENCE = 12  # seconds
_PRIVATE_RAY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, this keeps Ray on loopback everywhere
    "RAY_USAGE_STATS_ENABLED": "0",
    _PRIVATE_MARK: "1",
}


@contextmanager
def local_ray(**ray_init_options: Any) -> Iterator[None]:
    """Start a Ray on this machine that listens on loopback only and contacts nothing outside. It ends with the block.

    A plain `ray.init()`, which Tune calls if you have not, looks up a public DNS server and cloud metadata.
    """
    if ray.is_initialized():
        raise InputError("Ray is already running in this process. Use it as it is, or call ray.shutdown().")
    ray_init_options.setdefault("num_cpus", usable_cpus())
    with (
        environment(_PRIVATE_RAY | _token_without_home()),
        ray_internals.loopback_start(),
        _own_head(**ray_init_options),
    ):
        yield


@contextmanager
def _slurm_ray(**options: Any) -> Iterator[None]:
    """Start a Ray on the SLURM job's nodes. It listens on their network, and requires this process's token."""
    nodes = slurm.job_nodes()
    address = slurm.address_towards(nodes)
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN", _THROWAWAY_TOKEN)}
    variables = _PRIVATE_RAY | token | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
    with (
        slurm.ending_with_the_job(),
        environment(variables),
        ray_internals.without_api_server(),
        _own_head(num_cpus=0, num_gpus=0, **ray_internals.at_address(address), **options),
        slurm.workers_on(nodes, ray.get_runtime_context().gcs_address),
    ):
        yield


@contextmanager
def _own_head(**options: Any) -> Iterator[None]:
    earlier = set(psutil.Process().children())
    with environment(short_temporary_folder()), ray_internals.plain_job(), ExitStack() as after_shutdown:
        try:
            ray.init(address="local", include_dashboard=False, **options)
            started = set(psutil.Process().children()) - earlier
            after_shutdown.enter_context(reaping(child for child in started if child.name() == "raylet"))
            yield
        finally:
            ray.shutdown()


def _token_without_home() -> dict[str, str]:
    """Return a throwaway token's variable if Ray would have to write a new one to a read-only home folder."""
    file = Path.home() / ".ray" / "auth_token"
    if "RAY_AUTH_TOKEN" in os.environ or "RAY_AUTH_TOKEN_PATH" in os.environ or os.access(file, os.R_OK):
        return {}
    with suppress(OSError):
        file.parent.mkdir(exist_ok=True)
        if os.access(file.parent, os.W_OK):
            return {}
    return {"RAY_AUTH_TOKEN": _THROWAWAY_TOKEN}


def is_private() -> bool:
    """Return whether this process runs under a Ray that lrbench-tune started."""
    return _PRIVATE_MARK in os.environ


@contextmanager
def connected(address: str | None, verbose: bool) -> Iterator[None]:
    """Use the Ray that this process has, else the one at `address` or running here, else start a private one."""
    if ray.is_initialized():
        if ray_internals.is_client():
            raise InputError(f"Ray Client cannot carry a search. {_FROM_OUTSIDE}")
        yield
        return
    noise: dict[str, Any] = {} if verbose else {"logging_level": logging.CRITICAL, "log_to_driver": False}
    address = _resolve(address)
    with ExitStack() as stack:
        if not verbose:
            stack.enter_context(ray_internals.without_worker_death_logs())
        if address in (None, SLURM):
            with nullcontext() if verbose else _muted_stderr():
                stack.enter_context(_slurm_ray(**noise) if address else local_ray(**noise))
        else:
            stack.callback(ray.shutdown)
            _join(str(address), noise)
        yield


def has_cluster(address: str | None) -> bool:
    """Return whether `connected` would use any Ray but a new private one."""
    return ray.is_initialized() or _resolve(address) is not None


def _join(address: str, options: dict[str, Any]) -> None:
    refusal = ray_internals.connection_error(address, _PATIENCE)
    if refusal and re.search("(?i)authenticat|auth.token", refusal):
        raise InputError(
            f"The cluster at {address} does not accept this machine's token, or it has none. Run `ray get-auth-token` "
            "on the head, and put its output in ~/.ray/auth_token or $RAY_AUTH_TOKEN. If the cluster runs without "
            "authentication, set RAY_AUTH_MODE=disabled."
        )
    if refusal:
        raise InputError(f"What answers at {address} is not the head of a Ray cluster. {_WHICH_PORT}")
    try:
        with (
            _interrupted_if_it_dies(address),
            ray_internals.plain_job(),
            ray_internals.loopback_start() if _is_loopback_only(address) else nullcontext(),
        ):
            ray.init(address=address, **options)
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise InputError(
            f"Cannot join the cluster at {address}. Run this on one of its nodes, with the same Ray and Python. "
            f"{_FROM_OUTSIDE} Ray says: {' '.join(str(error).split())[:400]}"
        ) from None


@contextmanager
def _interrupted_if_it_dies(address: str) -> Iterator[None]:
    """Interrupt the block if the head stops answering, since `ray.init` would retry for many minutes."""
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "SIGURG"):
        yield
        return
    joined = threading.Event()

    def watch() -> None:
        while not joined.wait(1):
            if not _answers(address):
                _thread.interrupt_main(signal.SIGURG)

    def give_up(number: int, frame: object) -> None:
        raise _HeadDied

    usual = signal.signal(signal.SIGURG, give_up)  # which is otherwise ignored
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except _HeadDied:
        raise InputError(f"The head at {address} went away while this was joining it. Start it again.") from None
    finally:
        signal.signal(signal.SIGURG, usual)
        joined.set()


class _HeadDied(BaseException):
    """Interrupts `ray.init`. It is no Exception, which Ray's retries would swallow."""


def _is_loopback_only(address: str) -> bool:
    """Return whether the head answers on loopback alone, where Ray would try an outward address for 13 minutes."""
    host, _, port = address.rpartition(":")
    if host not in ("localhost", "127.0.0.1", "[::1]"):
        return False
    own = (each.address for card in psutil.net_if_addrs().values() for each in card if each.family == socket.AF_INET)
    return not any(_answers(f"{ip}:{port}") for ip in own if not ip.startswith("127."))


@contextmanager
def _muted_stderr() -> Iterator[None]:
    """Silence file descriptor 2, to which Ray's C++ side writes, as when it first makes an authentication token."""
    original = os.dup(2)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)


def _resolve(address: str | None) -> str | None:
    """Return the cluster to join, or None for a private Ray. It is checked, as Ray retries a dead one for minutes."""
    address = address or os.environ.get("RAY_ADDRESS")
    if address == "local":
        return None
    if address == SLURM:
        slurm.job_nodes()
        return address
    if not address or address == "auto":
        started = ray_internals.last_started_address()
        if started and _answers(started):
            return started
        if address:
            raise InputError("No Ray cluster is running here. Run `ray start --head`, or leave out the address.")
        return None
    if "://" in address:
        raise InputError(f"The address {address} is not a cluster's HOST:PORT. {_FROM_OUTSIDE}")
    if not _answers(address):
        raise InputError(f"No Ray cluster answers at {address}. {_WHICH_PORT}")
    return address


def _answers(address: str) -> bool:
    try:
        parts = urlsplit(f"//{address}")
        socket.create_connection((parts.hostname, parts.port or 0), timeout=5).close()
    except (OSError, ValueError):
        return False
    return True
