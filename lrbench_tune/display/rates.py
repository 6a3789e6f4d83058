"""Text that relates a recipe's rates to those that the user has now."""

from lrbench_tune.policies import Recipe
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.result import Result

_MOST_NAMED = 3


def group_ratios(result: Result) -> list[float]:
    """Return each script parameter group's rate over the policy's. A Task has none: its optimizer holds them."""
    facts = getattr(result.task, "facts", None)
    return [group.height for group in facts.layout.groups if group.length] if facts else []


def rate_change_text(result: Result, recipe: Recipe) -> str:
    """Say how the user's rates change, as in "your 0.01 becomes 0.54". Return "" if they are unknown, or stay."""
    own, given = result.task.own_rate, result.baseline_policy
    if not own and given and not isinstance(given, OWN):
        own = given.peak
    if not own or recipe == Recipe(OWN(1)):
        return ""
    is_scaled = isinstance(recipe.policy, OWN)
    peak = own * recipe.policy.peak if is_scaled else recipe.policy.peak
    ratios = sorted(set(filter(None, group_ratios(result))), reverse=True) or [1]
    changes = ", and ".join(f"your {own * each:.3g} becomes {peak * each:.3g}" for each in ratios[:_MOST_NAMED])
    others = "; the other groups keep their ratios" if len(ratios) > _MOST_NAMED else ""
    swap = f", with {recipe.optimizer} in place of {result.task.optimizer}"
    is_swapped = recipe.optimizer not in (None, result.task.optimizer)
    where = "In your own schedule" if is_scaled else "At the peak"
    return f"{where}, {changes}{swap if is_swapped else ''}{others}."
