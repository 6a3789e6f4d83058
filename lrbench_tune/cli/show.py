"""The `show` command, which draws a policy."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lrbench_tune.cli.options import Json, print_json
from lrbench_tune.display.terminal import Terminal
from lrbench_tune.errors import InputError, StorageError
from lrbench_tune.policies import parse_policy
from lrbench_tune.policies.composite import Composite

_SHOWN_STEPS = 10_000


def show(
    text: Annotated[str, Argument(metavar="POLICY", help='Such as "SIN2(k0=0.01, k1=0.06, l=2000)".')],
    steps: Annotated[
        int | None, Option(min=1, metavar="N", help="The run's length. Default: to the last stage's end, or 10,000.")
    ] = None,
    steps_per_epoch: Annotated[int | None, Option(min=1, metavar="N", help="For lengths in epochs.")] = None,
    plot: Annotated[Path | None, Option(metavar="FILE.html", help="Also write an interactive plot.")] = None,
    as_json: Json = False,
) -> None:
    """Draw a policy's rate over a run."""
    policy = parse_policy(text).in_steps(steps_per_epoch)
    if steps is None:
        end = policy.stages[-1].end if isinstance(policy, Composite) else None
        steps = max(1, round(end.value)) if end and not end.unit else _SHOWN_STEPS
    policy.check(steps)
    if plot:
        if plot.suffix.lower() not in (".html", ".htm") or not plot.parent.is_dir():
            raise InputError(f"Cannot write the plot to {plot}. Name an .html file in a folder that exists.")
        from lrbench_tune.display.pages import policy_page  # Plotly loads slowly

        try:
            plot.write_text(policy_page(policy, steps), encoding="utf-8")
        except OSError as error:
            raise StorageError(f"Cannot write {plot}: {error.strerror}. Choose another place.") from None
    if as_json:
        print_json({"policy": str(policy), "steps": steps, "lr": [policy.lr(step, steps) for step in range(steps)]})
    else:
        Terminal().policy(policy, steps)
