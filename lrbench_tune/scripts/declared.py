"""What the beginning of a run shows about its length."""

import math

from lrbench_tune.results.habits import Declared, Thinning
from lrbench_tune.scripts.trace import Trace

_ENDLESS = 10**7  # batches, as from a sampler that draws for ever


def first_loader(trace: Trace, steps: float = math.inf) -> Thinning | None:
    """The Trainer, or else the loader whose pass began last before the first update, unless that outlasts the run."""
    if trace.of_main("trainer"):
        return Thinning()
    sizes = [event["loader"] for event in trace.of_main("loader") if not event["after"]]
    return Thinning(*sizes[-1]) if sizes and sizes[-1][1] <= min(steps, _ENDLESS) else None


def declared_length(trace: Trace, first_evaluation: int) -> Declared | None:
    """From a variable such as `max_steps`, or `epochs` with the length of one. None if its variables disagree."""
    found: dict[str, int] = next((event["lengths"] for event in trace.of_main("optimizer")), {})
    if len(set(found.values())) != 1:
        return None
    name, count = next(iter(found.items()))
    if "epoch" not in name.lower():
        return Declared(count, name if " " in name else f"its variable {name}")
    loader = first_loader(trace)
    epoch = loader.batches if loader and loader.batches else first_evaluation
    return Declared(count * epoch, f"its variable {name}, at {epoch:,} updates each") if epoch else None
