"""Ranking results, whether they come from Tune or from a workflow."""

from pathlib import Path
from typing import Any

from lrbench_tune.errors import check_count
from lrbench_tune.metrics import Metric, stored_metric
from lrbench_tune.results.loading import load_result
from lrbench_tune.results.ranking import Entry, rank_records
from lrbench_tune.results.result import Result


def rank(results: Any, by: str | Metric | None = None, top: int | None = None) -> list[Entry]:
    """Return the policies from best to worst, with mean and spread over seeds. Ties share a rank.

    Args:
        results: What `tune.run` or `Tuner.fit` returned, a workflow's Result, or a run folder.
        by: Any metric. By default, the task's.
        top: How many entries to keep.
    """
    if top is not None:
        check_count("top", top)
    if isinstance(results, str | Path):
        results = load_result(results)
    if isinstance(results, Result):
        return results.rank(by or results.by)[:top]

    from lrbench_tune.tuning.analysis import last_results, record_of  # imports Ray

    last = last_results(results)
    if not last:
        return []
    goal = stored_metric(last[0]["task_metric"], last[0].get("task_mode"))
    return rank_records(map(record_of, last), by or goal, last[0]["validation_size"], goal)[:top]
