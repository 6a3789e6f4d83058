"""Provides `lt.report`, with which a script hands over its metric instead of printing it."""

import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import SupportsFloat

TRIAL_VARIABLE = "LRBENCH_TUNE_TRIAL"  # names the folder with a trial's settings, output and traces
OUTPUT = "output.log"
REPORT_MARK = "lrbench-tune report: "


def report(value: SupportsFloat | Mapping[str, SupportsFloat] | None = None, /, **values: SupportsFloat) -> None:
    """Tell a trial the script's metric: `lt.report(0.93)`, `lt.report(accuracy=0.93)` or `lt.report({"val loss": x})`.

    The last report counts, of the first rank that makes any. Outside a trial it does nothing.
    """
    named: Mapping[str, SupportsFloat] = {}
    if value is not None:
        named = value if isinstance(value, Mapping) else {"": value}
    numbers = {str(name): float(number) for name, number in {**named, **values}.items()}
    distributed = sys.modules.get("torch.distributed")
    rank = distributed.get_rank() if distributed and distributed.is_available() and distributed.is_initialized() else 0
    if TRIAL_VARIABLE in os.environ:
        whose = f"[rank{rank}]: " if rank else ""
        with Path(os.environ[TRIAL_VARIABLE], OUTPUT).open("a") as output:
            output.write(f"\n{whose}{REPORT_MARK}{json.dumps(numbers)}\n")
