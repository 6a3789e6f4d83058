"""A run's report: one HTML file that opens offline. This decides what it shows; report.html, how."""

from collections import defaultdict
from typing import NamedTuple

from lrbench_tune.display import plots
from lrbench_tune.display.comparing import comparison_table
from lrbench_tune.display.pages import render
from lrbench_tune.display.scaling import scaling_table
from lrbench_tune.policies import Policy
from lrbench_tune.policies.composite import RUNCLOCK, stage_spans
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.ranking import Entry
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result

# The ranking lists every policy. The rest keeps to the leaders, so that it stays readable.
_CURVES, _BARS, _STAGED_POLICIES, _MOPT_PLOTS = 6, 10, 3, 3


class StageRow(NamedTuple):
    """One stage of a policy in the report, with the rates just before and at its start."""

    start: int
    end: int
    policy: Policy
    rate_before: float | None
    rate: float


def report_html(result: Result) -> str:
    """Return the run's report as a self-contained HTML page."""
    task, comparison = result.task, result if isinstance(result, Comparison) else None
    scaling = result.findings.scaling
    drawn = _leaders(result, result.ranking, _CURVES)
    on_target = [entry for entry in result.rank("steps_to_target") if entry.rank] if result.target is not None else []
    staged = [(entry, rows) for entry in drawn if not entry.records[0].observed and len(rows := _stages(entry)) > 1]
    screened = [record for record in result.records if record.role in ("miniature", "full") and not record.observed]
    measured = {str(r.policy): r for r in reversed(result.records) if r.mopt and r.role == "full"}
    advice = [each for each in result.findings.mopt if each.policy in measured]
    is_yours = (
        result.conclusion == "no signal" or result.keeps_yours or (result.best and result.best.records[0].observed)
    )
    recommended = None if is_yours else result.recommended
    choice = (recommended.optimizer or task.optimizer, recommended.policy.peak) if recommended else None
    return render(
        "report.html",
        result=result,
        task=task,
        best=None if result.is_range_test else result.best,
        drawn=drawn,
        curves=drawn and plots.curves_figure([entry.records for entry in drawn], task.goal.curve_name, result.target),
        ranges=[(found, plots.range_figure(found)) for found in result.findings.ranges],
        comparison=comparison and (comparison_table(comparison), plots.settings_figures(comparison)),
        scaling=scaling and (scaling_table(result, scaling), plots.scaling_figure(result, scaling)),
        screening=not (comparison or scaling)
        and any(r.role == "miniature" for r in screened)
        and plots.screening_figure(screened, task.miniature_goal, choice),
        staged=staged[:_STAGED_POLICIES],
        mopt=[(each, plots.mopt_figure(measured[each.policy], each)) for each in advice[:_MOPT_PLOTS]],
        to_target=on_target and plots.target_figure(_leaders(result, on_target, _BARS)),
        failures=_by_cause(result.failures),
    )


def _leaders(result: Result, entries: list[Entry], count: int) -> list[Entry]:
    """Return the best entry, the next few, and the baseline wherever it ranks."""

    def among(wanted: Entry | None) -> list[Entry]:
        return [entry for entry in entries if wanted and entry.records == wanted.records]

    chosen = [*among(result.best), *(entry for entry in entries[:count] if entry.metrics)]
    return list({id(entry): entry for entry in (*chosen, *among(result.baseline))}.values())


def _stages(entry: Entry) -> list[StageRow]:
    rows = []
    for start, end, own in stage_spans(entry.policy, entry.steps):
        before = entry.policy.lr(start - 1, entry.steps) if start else None
        plain = own.policy if isinstance(own, RUNCLOCK) else own
        rows.append(StageRow(start, end, plain, before, entry.policy.lr(start, entry.steps)))
    return rows


def _by_cause(failures: list[Record]) -> dict[str | None, list[Record]]:
    causes = defaultdict(list)
    for record in failures:
        causes[record.error].append(record)
    return causes
