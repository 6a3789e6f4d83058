"""What the benchmarks share: arguments, resuming, and printing."""

from __future__ import annotations  # or speed.py's bare processes would import lt.Result, and pyarrow with it

import argparse
import json
import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import lrbench_tune as lt


def arguments(script: str, description: str | None, data: bool = True, download: bool = True) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("--data", type=Path, required=not download, help="the data set's folder")
    default = Path("runs", f"benchmark-{Path(script).stem}")
    parser.add_argument("--out", type=Path, default=default, help="finished work here is not repeated")
    return parser.parse_args()


def resumable(out: Path, workflow: Callable[..., lt.Result], *args: Any, **kwargs: Any) -> lt.Result:
    """Run the workflow in that folder, or finish it if it has begun. No database is read or written."""
    return lt.resume(out, db=False) if (out / "run.json").exists() else workflow(*args, out=out, db=False, **kwargs)


def remembered(file: Path, compute: Callable[[], Any]) -> Any:
    if not file.exists():
        content = json.dumps(compute())
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(content)
    return json.loads(file.read_text())


def mean_and_error(values: Sequence[float]) -> tuple[float, float]:
    return statistics.fmean(values), statistics.stdev(values) / math.sqrt(len(values))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, as the docs show it."""
    for cells in (headers, ["---"] * len(headers), *rows):
        print(f"| {' | '.join(map(str, cells))} |")
