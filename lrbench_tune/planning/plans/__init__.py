"""One request for each command, with the plan that it follows. `workflow.py` has what they have in common."""

from lrbench_tune.planning.plans.compare import Compare
from lrbench_tune.planning.plans.compose import Compose
from lrbench_tune.planning.plans.range_test import RangeTest
from lrbench_tune.planning.plans.run import Run
from lrbench_tune.planning.plans.scale import Scale
from lrbench_tune.planning.plans.search import Search, Train
from lrbench_tune.planning.plans.verify import Verify

WORKFLOWS = {each.name: each for each in (Compare, Compose, RangeTest, Run, Scale, Search, Train, Verify)}
