"""The policy database's suggestions, as starting points for a plan."""

from dataclasses import replace

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies import Policy
from lrbench_tune.results.database import Database
from lrbench_tune.results.profile import TaskProfile


def stored_policies(
    task: TaskProfile, database: Database | None, top: int, optimizer: str | None = None, published: bool = True
) -> list[str]:
    """Return the texts of the `top` policies of similar tasks that fit this one."""
    task = replace(task, optimizer=optimizer or task.optimizer, takes=())
    found = database.recommend(task, top, published) if database else []
    return [str(each.policy) for each in found if _suits(each.policy, task)]


def _suits(policy: Policy, task: TaskProfile) -> bool:
    """Rescaling can round a stage's end to the wrong side."""
    try:
        policy.check(task.steps)
    except PolicyError:
        return False
    return True
