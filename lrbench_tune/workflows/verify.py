"""Checking that a policy meets a target, and replacing it if it does not."""

from typing import Unpack

from lrbench_tune.planning.plans.verify import Verify
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.workload import Workload
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.workflows.arguments import Baseline, Options, policy_text
from lrbench_tune.workflows.starting import start


def verify(
    task: Workload,
    policy: Baseline,
    *,
    target: float,
    top: int = 3,
    compare: bool = False,
    budget: float = 6,
    seed: int = 0,
    **options: Unpack[Options],
) -> Result:
    """Check that a policy meets a target, and if it does not, find and train one that does.

    Phase 1 trains the policy, phase 2 the database's best, and phase 3 searches. `result.findings.verdict`
    says which phase decided and why, and `result.best` is the policy to train with.

    Args:
        target: The value of the task's metric to reach within its steps.
        top: How many of the database's policies to train in phase 2.
        compare: Train those even if the policy meets the target, and prefer one that beats it.
        budget: What phase 3 may cost, in full runs.
    """

    def request(profile: TaskProfile) -> Workflow:
        given = policy_text(policy or "", profile)
        assert given
        return Verify(task=profile, baseline=given, target=target, top=top, compare=compare, budget=budget, seed=seed)

    return start(task, request, options)
