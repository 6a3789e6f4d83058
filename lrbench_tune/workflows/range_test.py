"""Finding the interval of fixed rates at which a task trains well."""

from typing import Unpack

from lrbench_tune.planning.plans.range_test import RangeTest
from lrbench_tune.planning.workload import Workload
from lrbench_tune.results.result import Result
from lrbench_tune.workflows.arguments import Options
from lrbench_tune.workflows.starting import start


def range_test(
    task: Workload,
    *,
    lr_range: tuple[float, float] | None = None,
    length: int | None = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> Result:
    """Train briefly at fixed rates. `result.findings.ranges[0]` is the good interval, with its curve.

    Args:
        lr_range: Where the grid begins. It widens by itself while the best rate lies at an edge.
        length: The steps of each short run. By default, a ninth of a full run.
    """
    return start(task, lambda profile: RangeTest(task=profile, lr_range=lr_range, length=length, seed=seed), options)
