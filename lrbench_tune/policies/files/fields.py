"""Builds a policy from named fields, such as a table's row or a dictionary."""

import re
from collections.abc import Mapping
from typing import Any

from lrbench_tune.errors import PolicyError, unknown
from lrbench_tune.policies.function import FUNCTIONS, function_named
from lrbench_tune.policies.parameters import Inner
from lrbench_tune.policies.policy import Policy
from lrbench_tune.policies.text import parameter_name, parse_policy, plain

# A field that names the function, or holds a whole policy. Of several, the earliest here counts.
FUNCTION_FIELDS = ("lrfunction", "lrpolicy", "function", "policy", "policies", "schedule", "lr", "name")
PARAMETERS = {name for f in FUNCTIONS.values() for name, kind in f.kinds.items() if not isinstance(kind, Inner)}
_SOUNDS_LIKE_PARAMETER = re.compile(
    r"^(min|max|base|init|initial|final|start|end)?lr|learningrate|warmup|eta(min|max)|factor|power|milestone|period|cycle|stepsize|^t(max|mult|0)$|peak|floor|^gam"
)


def field_name(written: str) -> str:
    """Normalise a heading or key. The paper heads a column "k (k0)", and LaTeX and spreadsheets add their own marks."""
    name = re.sub(r"[\s$\\{}_\"'-]", "", plain(written)).lower()
    name = "k0" if name in ("k(k0)", "k/k0", "k0(k)") else parameter_name(re.sub(r"\(.*\)$", "", name))
    return next((parameter for parameter in PARAMETERS if parameter.replace("_", "") == name), name)


def check_unknown_field(name: str, value: object) -> None:
    """Raise PolicyError for an unknown field that looks like a parameter, such as min_lr. Others are just notes."""
    if name not in PARAMETERS and _SOUNDS_LIKE_PARAMETER.search(name) and re.match(r"[\[.\d]", str(value)):
        raise PolicyError(unknown("parameter", name, sorted(PARAMETERS)))


def policy_from(name: str, values: Mapping[str, Any], lenient: bool = False) -> Policy:
    """Build the named function. `lenient` ignores parameters that it does not have, as the original LRBench does."""
    if "(" in name:
        if values:
            raise PolicyError(f"{name[:80]} is a whole policy, yet {', '.join(values)} is given too. Keep one.")
        return parse_policy(name)
    function = function_named(re.sub(r"-S$", "", name.strip(), flags=re.IGNORECASE))  # the paper's "TRI-S"
    arguments = dict(values)
    if function.__name__ == "POLY" and arguments.get("k1"):  # the original LRBench's: from k1 to k0
        arguments["end"], arguments["k"] = arguments.pop("k0", arguments.get("k", 0)), arguments.pop("k1")
    own, other = ("k", "k0") if "k" in function.kinds else ("k0", "k")
    if own not in arguments and other in arguments:
        arguments[own] = arguments.pop(other)
    # Spreadsheets fill unused cells with 0.
    return function.build({k: v for k, v in arguments.items() if k in function.kinds or (v and not lenient)})
