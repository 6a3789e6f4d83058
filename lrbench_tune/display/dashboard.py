"""A read-only web view of the policy database."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from lrbench_tune.display import plots
from lrbench_tune.display.pages import metric_names, packed_plotly, render
from lrbench_tune.errors import InputError, StorageError
from lrbench_tune.policies import parse_policy
from lrbench_tune.policies.length import LONGEST
from lrbench_tune.results.database import Database
from lrbench_tune.results.published import published_boards

_TOP, _MOST_BOARDS = 100, 20


def dashboard(database: Database, host_names: Iterable[str]) -> Starlette:
    """Build the web app. It refuses other host names, or a web page could read the database by DNS rebinding."""
    app = Starlette(
        routes=[
            Route("/", _index),
            Route("/compare", _compare),
            Route("/preview", _preview),
            Route("/plotly.js.gz", _plotly),
        ],
        middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=list(host_names))],
        exception_handlers={StorageError: _unavailable},
    )
    app.state.database = database
    return app


def _index(request: Request) -> Response:
    database: Database = request.app.state.database
    query = request.query_params
    published = query.get("source") == "published"
    dataset, model, optimizer = (query.get(name) or None for name in ("dataset", "model", "optimizer"))
    by = None if published else query.get("by") or None
    problem = None
    try:
        boards = database.rank(by=by, dataset=dataset, model=model, optimizer=optimizer, published=published)
    except InputError as error:
        boards, problem = [], str(error)
    if published:
        tasks = [board.task for board in published_boards()]
        optimizers = sorted({entry.optimizer for board in published_boards() for entry in board.entries})
    else:
        tasks, optimizers = database.tasks(), database.optimizers()
    entries = [entry for board in boards for entry in board.entries]
    filters = [
        ("source", "Results", "measured", ["published"]),
        ("dataset", "Data set", "all", sorted({task.dataset for task in tasks})),
        ("model", "Model", "all", sorted({task.model for task in tasks})),
        ("optimizer", "Optimizer", "all", optimizers),
        ("by", "Rank by", "the task's metric", metric_names(entries, *filter(None, [by]))),
    ]
    page = render(
        "dashboard.html",
        location=database.location,
        filters=filters,
        chosen=query,
        boards=[(board, () if published else database.ranges(board.task)) for board in boards[:_MOST_BOARDS]],
        more=max(0, len(boards) - _MOST_BOARDS),
        top=_TOP,
        problem=problem,
    )
    return HTMLResponse(page)


def _compare(request: Request) -> Response:
    ticked = request.query_params.getlist("runs")
    if len(ticked) > len(plots.COLOURS):
        return _fragment(problem=f"Tick at most {len(plots.COLOURS)} policies, so that each has its own colour.")
    runs = [records for keys in ticked if (records := request.app.state.database.with_curves(keys.split(",")))]
    if not runs:
        return _fragment()
    return _fragment(runs=runs, figure=plots.curves_figure(runs, request.query_params.get("metric", "accuracy")))


def _preview(request: Request) -> Response:
    query = request.query_params
    try:
        policy = parse_policy(query.get("policy", "")).in_steps(_count(query, "steps_per_epoch"))
        steps = _count(query, "steps")
        if not steps:
            raise InputError(f"Give the steps as a whole number from 1 to {LONGEST:g}.")
        policy.check(steps)
    except InputError as error:  # usual while someone types, so not an HTTP error
        return _fragment(problem=str(error))
    return _fragment(figure=plots.policy_figure(policy, steps))


def _plotly(request: Request) -> Response:
    return Response(packed_plotly(), media_type="application/gzip", headers={"Cache-Control": "max-age=3600"})


def _unavailable(request: Request, error: Exception) -> Response:
    return HTMLResponse(render("fragment.html", problem=str(error)), status_code=503)


def _count(query: Mapping[str, str], name: str) -> int | None:
    with suppress(ValueError):
        if 1 <= (count := int(query.get(name, ""))) <= LONGEST:
            return count
    return None


def _fragment(**context: Any) -> Response:
    return HTMLResponse(render("fragment.html", **context))
