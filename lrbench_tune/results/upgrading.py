"""Reading what format 3 stored of a script, as `habits` and `observed`, into today's facts."""

from collections.abc import Mapping, Sequence
from typing import Any

from lrbench_tune.metrics import TRAINING_LOSS


def upgraded_record(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored record's fields in the current format."""
    fields = dict(data)
    habits, observed = fields.pop("habits", None), fields.get("observed")
    if habits:
        fields["facts"] = _facts(habits, data["optimizer"], observed or (), is_whole_run=data["role"] == "full")
    return fields | {"observed": bool(observed)}


def upgraded_profile(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored profile's fields in the current format.

    Miniatures that were made by thinning the epochs are now scored by their training loss.
    """
    fields = dict(data)
    if habits := fields.pop("habits", None):
        observed = (data["parameters"], data["own_rate"] or 0, (), 0, 0)
        fields["facts"] = _facts(habits, data["optimizer"], observed, is_whole_run=not habits.get("declared"))
        if habits["thinning"] and data["lengths"]:
            fields["miniature_metric"] = TRAINING_LOSS
    return fields


def _facts(habits: Mapping[str, Any], optimizer: str, observed: Sequence[Any], is_whole_run: bool) -> dict[str, Any]:
    parameters, rate, latest, update_seconds, fixed_seconds, *abilities = observed
    kept = ("series", "mode", "evaluations", "ends_after_its_best", "says_it_stops_early")
    return {
        "length": {"updates": habits["layout"]["length"], "evidence": "an earlier lrbench-tune"},
        "layout": habits["layout"],
        "optimizer": {"name": optimizer, "rate": rate, "parameters": parameters}
        | dict(zip(("is_replaceable", "has_hidden_matrices"), abilities, strict=False)),
        "timing": {"update": update_seconds, "fixed": fixed_seconds, "longest_silence": habits["longest_silence"]},
        "score": habits["series"] and {name: habits[name] for name in kept} | {"latest": latest},
        "is_whole_run": is_whole_run,
        "seed": habits["seed"],
        "movements": habits["movements"],
    }
