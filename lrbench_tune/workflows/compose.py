"""Building multi-stage policies."""

from collections.abc import Iterable
from typing import Unpack

from lrbench_tune.planning.plans.compose import Compose
from lrbench_tune.planning.plans.workflow import Workflow, fitted
from lrbench_tune.planning.workload import Workload
from lrbench_tune.policies import Plateau
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.workflows.arguments import Baseline, Options, policy_text
from lrbench_tune.workflows.starting import start


def compose(
    task: Workload,
    *,
    method: str = "both",
    functions: Iterable[str] = ("FIX", "TRI", "LINEAR"),
    stages: int = 4,
    plateau: Plateau | None = None,
    baseline: Baseline = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> Result:
    """Build a multi-stage policy. Training it from the start, on the same seed, gives the same weights.

    Args:
        method: "plateau" changes policy whenever training stalls. "branch" tries several next stages from
            the best checkpoint so far. "both" ranks the two against each other. A script cannot branch.
        functions: The LR functions that stages may use. A single one gives a homogeneous policy.
        stages: How many stages of equal length "branch" builds.
        plateau: A rule of your own, in place of the one derived from the range test.
    """

    def request(profile: TaskProfile) -> Workflow:
        profile.require(Ability.BRANCH if method == "branch" else Ability.CHANGE_POLICY, "compose")
        rule = None
        if plateau:
            policies = [fitted(str(p), profile) if profile.steps else str(p) for p in plateau.policies]
            rule = plateau.to_dict() | {"policies": policies}
        names = [functions] if isinstance(functions, str) else functions
        return Compose(
            task=profile,
            method="plateau" if method == "both" and not profile.can(Ability.BRANCH) else method,
            functions=list(dict.fromkeys(name.upper() for name in names)),
            stages=stages,
            plateau=rule,
            baseline=policy_text(baseline, profile),
            seed=seed,
        )

    return start(task, request, options)
