"""A progress bar on standard error, with the time left and the best result so far."""

import math
import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn
from rich.table import Column

from lrbench_tune.display.terminal import printable
from lrbench_tune.durations import duration_text

_SECONDS_BETWEEN_LOG_LINES = 15
_ENOUGH_FOR_A_PACE, _SECONDS_FOR_A_PACE = 0.15, 60  # a share of the steps, or else so long


class ProgressBar:
    """Shows the steps trained. Where standard error is not a terminal, it writes a line now and then instead."""

    def __init__(self, visible: bool) -> None:
        self._console = Console(stderr=True, quiet=not visible)
        self._is_live = self._console.is_terminal or self._console.is_jupyter
        self._bar = Progress(
            SpinnerColumn(),
            TextColumn("{task.description:<12}"),
            BarColumn(16),
            TaskProgressColumn(),
            TextColumn("{task.fields[status]}", markup=False, table_column=Column(no_wrap=True, ratio=1)),
            console=self._console,
            transient=True,
            expand=True,
            redirect_stdout=False,
            refresh_per_second=4,
            disable=not (visible and self._is_live),
        )
        self._row = self._bar.add_task("starting", total=None, status="")
        self.total_steps = 0  # until it is known
        self.workers = 1
        self.deadline = math.inf  # on time.monotonic's clock
        self._start: tuple[float, int] | None = None
        self._logged = ("", 0.0)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_live:
            self._bar.stop()

    def say(self, text: str) -> None:
        """Print a line above the bar."""
        self._console.print(printable(text), soft_wrap=True)

    def update(self, steps: int, phase: str, best: str) -> None:
        """Show the steps trained so far, the current phase, and the best result."""
        now, total = time.monotonic(), self.total_steps
        steps = min(steps, total or steps)
        parts = [f"best {best}"] if best else []
        if not total:
            parts.insert(0, f"{steps:,} updates so far")
        elif (left := self._seconds_left(now, steps)) is not None:
            parts.insert(0, f"about {duration_text(left)} left")
        self._bar.update(self._row, total=total or None, completed=steps, description=phase, status=", ".join(parts))
        if not self._is_live and (phase != self._logged[0] or now - self._logged[1] > _SECONDS_BETWEEN_LOG_LINES):
            self._logged = (phase, now)
            line = f"{f'{steps / total:.0%}' if total else '':>4} {', '.join([phase, *parts])}"
            self._console.print(line, markup=False, highlight=False, soft_wrap=True)

    def _seconds_left(self, now: float, steps: int) -> float | None:
        """Estimate the time left from the pace since the total became known. Return None while it is too early."""
        since, steps_then = self._start = self._start or (now, steps)
        done, to_do = steps - steps_then, self.total_steps - steps
        if done <= 0 or (done < _ENOUGH_FOR_A_PACE * (done + to_do) and now - since < _SECONDS_FOR_A_PACE):
            return None
        return min(to_do * (now - since) / done, self.deadline - now)
