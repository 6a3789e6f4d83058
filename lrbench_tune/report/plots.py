"""Plotly figures."""

import html

import plotly.graph_objects as go

from lrbench_tune.policies import Policy

_MOST_POINTS = 2000


def policy_figure(policy: Policy, steps: int) -> go.Figure:
    count = min(steps, _MOST_POINTS)
    shown = [index * (steps - 1) // max(1, count - 1) for index in range(count)]
    figure = go.Figure(go.Scatter(x=shown, y=[policy.lr(step, steps) for step in shown], mode="lines"))
    return figure.update_layout(
        title=html.escape(str(policy)),
        xaxis_title="step",
        yaxis={"title": "learning rate", "rangemode": "tozero"},
        template="plotly_white",
    )
