"""Plotly figures, for reports and the dashboard alike. Plotly reads labels as markup, so all are escaped."""

import html
import itertools
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import plotly.graph_objects as go

from lrbench_tune.display.wording import brief, policy_name
from lrbench_tune.metrics import Metric
from lrbench_tune.policies import Policy, parse_recipe
from lrbench_tune.policies.composite import stage_spans
from lrbench_tune.policies.optimizers import kind_of
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.findings import LRRange, MOptAdvice, Scaling
from lrbench_tune.results.ranking import Entry
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result

# Mostly Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a7a7a", "#332288")
_MUTED, _GRID, _BAND = "#667085", "#eaecf0", "rgba(0, 158, 115, 0.13)"
_DASHES = ("solid", "dash", "dot", "dashdot")
_MOST_POINTS = 600
_MOST_BOUNDARIES = 30
_PANEL_HEIGHT, _PANEL_GAP = 180, 0.035
_AXIS = {"gridcolor": _GRID, "zeroline": False, "automargin": True, "title": {"standoff": 8}}
_TEMPLATE = {
    "layout": {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#344054"},
        "colorway": COLOURS,
        "margin": {"l": 48, "r": 12, "t": 12, "b": 40},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hoverlabel": {"namelength": -1},
        "xaxis": _AXIS | {"exponentformat": "none", "separatethousands": True},
        "yaxis": _AXIS | {"exponentformat": "e"},
    }
}


def policy_figure(policy: Policy, steps: int) -> go.Figure:
    """Plot a policy's rate over a run."""
    figure = _figure("step", "learning rate", yaxis_rangemode="tozero")
    figure.add_scatter(**_rates(policy, steps), mode="lines", name="")
    _mark_boundaries(figure, policy, steps)
    return figure


def curves_figure(runs: Sequence[Sequence[Record]], metric: str, target: float | None = None) -> go.Figure:
    """Plot the rate, the losses and the metric over one step axis. Each run is one policy's records, a seed each."""
    reported = {name for records in runs for record in records for point in record.curve for name in point}
    panels = ["lr", *(name for name in dict.fromkeys(("train_loss", "loss", metric)) if name in reported)]
    titles = {"lr": "learning rate", "train_loss": "training loss", "loss": "validation loss"}
    figure = go.Figure(layout={"template": _TEMPLATE, "showlegend": False, "height": 50 + _PANEL_HEIGHT * len(panels)})
    for number, name in enumerate(panels, 1):
        top = 1 - (number - 1) / len(panels)
        bottom = top - 1 / len(panels) + _PANEL_GAP if number < len(panels) else 0
        figure.layout[f"yaxis{number}"] = {
            "domain": [bottom, top],
            "title": _label(titles.get(name, name)),
            "tickformat": _format(name, (point.get(name) for records in runs for point in records[0].curve)),
            "rangemode": "tozero" if name == "lr" else "normal",
        }
        for records, colour in reversed(list(zip(runs, itertools.cycle(COLOURS)))):  # the first on top
            first = records[0]
            figure.add_scatter(
                **(_rates(first.policy, first.steps) if name == "lr" else _mean_curve(records, name)),
                yaxis=f"y{number}",
                name=_label(policy_name(first)),
                mode="lines" if name == "lr" else "lines+markers",
                line={"color": colour, "width": 2.5 if records is runs[0] else 1.5},
                marker_size=4,
            )
        if name == metric and target is not None:
            line = {"dash": "dash", "color": _MUTED, "width": 1}
            label = {"text": "target", "textposition": "start", "yanchor": "bottom"}
            figure.add_shape(
                type="line", xref="paper", yref=f"y{number}", x0=0, x1=1, y0=target, y1=target, line=line, label=label
            )
    figure.update_layout(xaxis={"title": "step", "anchor": f"y{len(panels)}", "rangemode": "tozero"})
    _mark_boundaries(figure, runs[0][0].policy, runs[0][0].steps)
    return figure


def range_figure(found: LRRange) -> go.Figure:
    """Plot a range test's score against the rate, with the good interval shaded."""
    rates, values = zip(*found.curve, strict=True)
    figure = _figure("fixed rate", found.metric, xaxis=_log_axis(rates), yaxis_tickformat=_format(found.metric, values))
    figure.add_scatter(x=rates, y=values, mode="lines+markers", name="trained")
    if failed := [rate for rate, value in found.curve if value is None]:
        marker = {"symbol": "x", "color": COLOURS[5], "size": 9}
        figure.add_scatter(x=failed, y=[0.05] * len(failed), yaxis="y2", mode="markers", marker=marker, name="diverged")
        figure.update_layout(yaxis2={"overlaying": "y", "range": [0, 1], "visible": False})
    _shade(figure, found.low, found.high)
    return figure


def screening_figure(records: Iterable[Record], metric: Metric, choice: tuple[str, float] | None = None) -> go.Figure:
    """Plot score against peak rate, with a colour for each optimizer and a dash for each run length.

    `choice` is the recommended optimizer and peak.
    """
    scored = [record for record in records if metric.name in record.metrics]
    curves: dict[tuple[str, int], list[Record]] = defaultdict(list)
    for record in sorted(scored, key=lambda record: (-record.steps, record.policy.peak)):
        curves[kind_of(record.optimizer).name, record.steps].append(record)
    optimizers, lengths = (list(dict.fromkeys(each)) for each in zip(*curves, strict=True)) if curves else ([], [])
    values = [record.metrics[metric.name] for record in scored]
    peaks = [*(record.policy.peak for record in scored), *(choice or ())[1:]]
    figure = _figure("peak rate", metric.name, xaxis=_log_axis(peaks), showlegend=True, height=420)
    figure.update_layout(yaxis_tickformat=_format(metric.name, values), legend={"y": -0.2, "yanchor": "top"})
    if metric.mode == "min" and values and 0 < 5 * min(values) < max(values):
        figure.update_layout(yaxis={"type": "log", "tickformat": "~g"})
    for (optimizer, steps), curve in curves.items():
        colour, dash = COLOURS[optimizers.index(optimizer) % len(COLOURS)], _DASHES[lengths.index(steps) % len(_DASHES)]
        usual = statistics.mode(map(_variant, curve))
        for is_usual in (True, False):
            shown = [record for record in curve if (_variant(record) == usual) == is_usual]
            figure.add_scatter(
                x=[record.policy.peak for record in shown],
                y=[_rounded(record.metrics[metric.name]) for record in shown],
                hovertext=[_label(brief(f"{record.optimizer} @ {record.policy}")) for record in shown],
                mode="lines+markers" if is_usual else "markers",
                line={"color": colour, "dash": dash, "width": 2},
                marker={"size": 7 if is_usual else 9, "symbol": "circle" if is_usual else "x", "color": colour},
                name=_label(f"{optimizer}, {steps:,} steps"),
                legendgroup=f"{optimizer} {steps}",
                showlegend=is_usual,
            )
    if choice:
        line = {"dash": "dot", "color": _MUTED, "width": 1.5}
        label = {
            "text": _label(f"choice: {kind_of(choice[0])}"),
            "textposition": "end",
            "textangle": 0,
            "yanchor": "top",
            "xanchor": "left",
        }
        figure.add_shape(type="line", yref="paper", x0=choice[1], x1=choice[1], y0=0, y1=1, line=line, label=label)
    return figure


def settings_figures(result: Comparison) -> tuple[go.Figure, go.Figure]:
    """Plot each setting's score against its rate, in miniature and in full, and against its time."""
    metric = result.by
    scored = [record for record in result.records if metric in record.metrics and not record.observed]
    by_rate = _figure("peak rate", metric, xaxis=_log_axis(r.policy.peak for r in scored), showlegend=True, height=380)
    by_time = _figure("seconds a run", metric, showlegend=False, xaxis_rangemode="tozero")
    values = [record.metrics[metric] for record in scored]
    if result.task.goal.mode == "min" and values and 0 < 5 * min(values) < max(values):
        by_rate.update_layout(yaxis={"type": "log", "tickformat": "~g"})
    for name, colour in zip(result.settings, itertools.cycle(COLOURS)):
        own = sorted((record for record in scored if record.setting == name), key=lambda record: record.policy.peak)
        for number, steps in enumerate(sorted({record.steps for record in own}, reverse=True)):
            rung = [record for record in own if record.steps == steps]
            is_full = rung[0].role == "full"
            by_rate.add_scatter(
                x=[record.policy.peak for record in rung],
                y=[_rounded(record.metrics[metric]) for record in rung],
                hovertext=[_label(f"{record.optimizer}, {steps:,} steps") for record in rung],
                mode="markers" if is_full or len({record.optimizer for record in rung}) > 1 else "lines+markers",
                line={"color": colour, "dash": _DASHES[number % len(_DASHES)], "width": 1.5},
                marker={"size": 12 if is_full else 6, "symbol": "star" if is_full else "circle", "color": colour},
                name=_label(name),
                legendgroup=name,
                showlegend=not number,
            )
        for entry in (each for each in result.ranking if each.setting == name and metric in each.metrics):
            point = {"x": [result.seconds_of(entry)], "y": [_rounded(entry.metrics[metric])], "text": [_label(name)]}
            spread = {"array": [entry.spread.get(metric, 0)], "color": colour}
            marker = {"size": 11, "color": colour}
            by_time.add_scatter(
                **point, error_y=spread, mode="markers+text", textposition="middle left", marker=marker, name=""
            )
    return by_rate, by_time


def scaling_figure(result: Result, scaling: Scaling) -> go.Figure:
    """Plot the peaks that were tried and found at each width, and their extrapolation to the widest."""
    widths = {each.name: each.width for each in scaling.widths}
    tried = [(widths[r.setting], r.policy.peak) for r in result.records if r.setting in widths and not r.observed]
    found = [(each.width, parse_recipe(each.recipe).policy.peak) for each in scaling.widths if each.recipe]
    ticks = {"type": "log", "tickvals": [*widths.values(), scaling.target]}
    figure = _figure("width", "peak rate", xaxis=ticks, yaxis={"type": "log", "tickformat": "~g", "dtick": "D2"})
    for name, points, size, colour in (("tried", tried, 5, _MUTED), ("best for a full run", found, 11, COLOURS[0])):
        x, y = zip(*points, strict=True) if points else ((), ())
        figure.add_scatter(x=x, y=y, mode="markers", marker={"size": size, "color": colour}, name=name)
    if prediction := result.findings.prediction:
        peak, ends = parse_recipe(prediction.recipe).policy.peak, [scaling.widths[0].width, scaling.target]
        line = [peak * (width / scaling.target) ** scaling.slope for width in ends]
        style = {"dash": "dash", "color": COLOURS[1], "width": 1.5}
        figure.add_scatter(x=ends, y=line, mode="lines", line=style, name=f"slope {scaling.slope:g}")
        spread = {"array": [prediction.high - peak], "arrayminus": [peak - prediction.low], "color": COLOURS[1]}
        marker = {"size": 14, "symbol": "star", "color": COLOURS[1]}
        figure.add_scatter(x=ends[1:], y=[peak], error_y=spread, mode="markers", marker=marker, name="predicted")
    return figure.update_layout(height=380)


def _variant(record: Record) -> tuple[str, str]:
    return record.optimizer, str(with_peak(record.policy, 1, digits=2)) if record.policy.peak else ""


def mopt_figure(record: Record, advice: MOptAdvice) -> go.Figure:
    """Plot the applied rate and M-opt's estimate, shaded where they are far apart."""
    steps, applied, optimal = zip(*_thinned(record.mopt), strict=True)
    figure = _figure("step", "learning rate", yaxis=_log_axis(applied + optimal))
    figure.add_scatter(x=steps, y=applied, mode="lines", name="applied")
    figure.add_scatter(x=steps, y=optimal, mode="markers", name="M-opt")
    for interval in advice.far_off:
        _shade(figure, interval.start, interval.end, "rgba(213, 94, 0, 0.1)")
    return figure


def target_figure(entries: Sequence[Entry]) -> go.Figure:
    """Plot each entry's steps to the target as a bar. Labels go above the bars, to leave room on a phone."""
    figure = _figure("steps to the target", "", height=70 + 44 * len(entries), bargap=0.6)
    steps = [entry.metrics["steps_to_target"] for entry in entries]
    text = [f"{value:,.0f}" for value in steps]
    figure.add_bar(x=steps, y=list(range(len(entries))), orientation="h", text=text, hoverinfo="none")
    several = len({entry.optimizer for entry in entries}) > 1
    for row, entry in enumerate(entries):
        text_above = _label(brief(entry.policy, 44) + (f", {entry.optimizer}" if several else ""))
        figure.add_annotation(x=0, y=row, yshift=18, xanchor="left", showarrow=False, text=text_above)
    return figure.update_layout(yaxis={"visible": False, "range": [len(entries) - 0.5, -0.8]}, margin_l=8)


def _figure(x_title: str, y_title: str, **layout: Any) -> go.Figure:
    axes = {"xaxis": {"title": x_title}, "yaxis": {"title": _label(y_title)}}
    return go.Figure(layout={"template": _TEMPLATE, "height": 300, **axes}).update_layout(**layout)


def _log_axis(rates: Iterable[float]) -> dict[str, Any]:
    """Return a log axis, with ticks written out at 1, 2 and 5 where there is room."""
    positive = [rate for rate in rates if rate > 0] or [1]
    return {"type": "log", "tickformat": "~g", "dtick": "D2" if max(positive) < 200 * min(positive) else 1}


def _label(text: str) -> str:
    return html.escape(text, quote=False)


def _format(metric: str, values: Iterable[float | None]) -> str | None:
    """Return a tick format that shows accuracies in per cent, unless a script printed them so already."""
    return ".2~%" if metric.endswith(("accuracy", "top5")) and all((value or 0) <= 1 for value in values) else None


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")


def _thinned(points: Sequence[Any]) -> Sequence[Any]:
    count = min(len(points), _MOST_POINTS)
    return [points[index * (len(points) - 1) // max(1, count - 1)] for index in range(count)]


def _rates(policy: Policy, steps: int) -> dict[str, list[float]]:
    """Sample a policy's rates, on both sides of each stage's start so that a switch shows as a jump."""
    starts = [start for start, _, _ in stage_spans(policy, steps)[1:]]
    shown = sorted({*_thinned(range(steps)), *starts, *(start - 1 for start in starts)})
    return {"x": shown, "y": [_rounded(policy.lr(step, steps)) for step in shown]}


def _mean_curve(records: Sequence[Record], name: str) -> dict[str, list[float]]:
    by_step = defaultdict(list)
    for point in (point for record in records for point in record.curve if name in point):
        by_step[point["step"]].append(point[name])
    shown = _thinned(sorted(by_step))
    return {"x": list(shown), "y": [_rounded(statistics.fmean(by_step[step])) for step in shown]}


def _mark_boundaries(figure: go.Figure, policy: Policy, steps: int) -> None:
    spans = stage_spans(policy, steps)
    for start, _, _ in spans[1:] if len(spans) <= _MOST_BOUNDARIES else ():
        line = {"dash": "dot", "color": _MUTED, "width": 1}
        figure.add_shape(type="line", yref="paper", x0=start, x1=start, y0=0, y1=1, line=line)


def _shade(figure: go.Figure, start: float, end: float, colour: str = _BAND) -> None:
    outline = {"color": colour, "width": 2}  # an interval of one rate still shows
    figure.add_shape(type="rect", yref="paper", x0=start, x1=end, y0=0, y1=1, fillcolor=colour, line=outline)
