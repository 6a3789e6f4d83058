"""The `serve` command, which serves the dashboard."""

import ipaddress
import socket
from typing import Annotated

from typer import Option

import lrbench_tune as lt
from lrbench_tune.cli.options import Db
from lrbench_tune.display.terminal import Terminal


def serve(
    db: Db = None,
    host: Annotated[str, Option(metavar="ADDRESS", help="Beyond loopback, anyone there can read it.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="0 takes any free one.")] = 8765,
) -> None:
    """Browse the policy database in a web browser."""
    try:
        import uvicorn

        from lrbench_tune.display.dashboard import dashboard
    except ModuleNotFoundError as error:
        raise lt.InputError(
            f'The dashboard needs {error.name}. Install its extra: pip install ".[dashboard]".'
        ) from None
    database = lt.Database(db)
    try:
        listener = socket.create_server((host, port))
    except OSError as error:
        raise lt.InputError(f"Cannot listen on {host}:{port}: {error.strerror}. Change --port or --host.") from None
    with listener:
        address, port = listener.getsockname()
        app = dashboard(database, [host, address, "localhost"] if ipaddress.ip_address(address).is_loopback else ["*"])
        Terminal().say(f"Serving {database.location} at http://{host}:{port}/ until Ctrl-C")
        uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])
