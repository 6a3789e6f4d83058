"""HTML pages. Jinja escapes everything that goes into one, so users' text stays text."""

import base64
import gzip
import json
from collections.abc import Sequence
from functools import cache
from typing import Any

import jinja2
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from lrbench_tune.display import plots, values, wording
from lrbench_tune.policies import Policy
from lrbench_tune.results.ranking import Entry
from lrbench_tune.version import __version__

_LEADING_METRICS = ("steps_to_target", "accuracy", "test_accuracy", "loss", "test_loss")


def render(template: str, **context: Any) -> str:
    """Fill one of the templates in templates/."""
    return _environment().get_template(template).render(context)


def policy_page(policy: Policy, steps: int) -> str:
    """Return an HTML page that plots the policy's rate over a run."""
    return render("policy.html", policy=policy, figure=plots.policy_figure(policy, steps))


def metric_names(entries: Sequence[Entry], *first: str) -> list[str]:
    """List the entries' metrics in display order: `first`, the usual ones, the rest, and the rest on test data."""
    known = dict.fromkeys(name for entry in entries for name in entry.metrics)
    ordered = [*first, *_LEADING_METRICS, *sorted(known, key=lambda name: name.startswith("test_"))]
    return [name for name in dict.fromkeys(ordered) if name in known or name in first[:1]]


@cache
def packed_plotly() -> bytes:
    """Return Plotly's script, gzipped to a third of its size. The page unpacks it."""
    return gzip.compress(get_plotlyjs().encode(), compresslevel=6, mtime=0)


def _figure_data(figure: go.Figure) -> Any:
    return json.loads(figure.to_json())


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lrbench_tune.display"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {"figure_data": _figure_data, "thousands": "{:,}".format}
    environment.globals |= {
        "wording": wording,
        "values": values,
        "colours": plots.COLOURS,
        "version": __version__,
        "metric_names": metric_names,
        "packed_plotly": lambda: base64.b64encode(packed_plotly()).decode(),
    }
    return environment
