"""A progress bar on standard error, with the time left and the best result so far."""

import time
from datetime import timedelta
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn
from rich.table import Column

from lrbench_tune.display.terminal import printable
from lrbench_tune.durations import duration_text

_SECONDS_BETWEEN_LOG_LINES = 15
_MOST_SIDE_BY_SIDE, _BUSY = 5, 0.75  # a search's rounds wait for one another


class ProgressBar:
    """Counts steps. Where standard error is not a terminal, it writes a line now and then instead."""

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
        self.owes_forecast = False
        self._start: tuple[float, int] | None = None
        self._logged = ("", 0.0)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_live:
            self._bar.stop()

    def say(self, text: str) -> None:
        self._console.print(printable(text), soft_wrap=True)

    def forecast(self, steps_done: int, seconds_a_step: float) -> None:
        """Once, as soon as the cost of a step and their number are both known."""
        if self.total_steps > steps_done and self.owes_forecast:
            self.owes_forecast = False
            side_by_side = max(1, _BUSY * min(self.workers, _MOST_SIDE_BY_SIDE))
            seconds = (self.total_steps - steps_done) * seconds_a_step / side_by_side
            workers = "1 worker" if self.workers == 1 else f"{self.workers} workers"
            self.say(f"Expected to take about {duration_text(seconds)} more, on {workers}.")

    def update(self, steps: int, phase: str, best: str) -> None:
        now, total = time.monotonic(), self.total_steps
        steps = min(steps, total or steps)
        since, steps_then = self._start = self._start or (now, steps)
        parts = [f"best {best}"] if best else []
        if not total:
            parts.insert(0, f"{steps:,} updates so far")
        elif steps > steps_then and now - since > 1:
            left = (total - steps) * (now - since) / (steps - steps_then)
            parts.insert(0, f"{timedelta(seconds=round(left))} left")
        self._bar.update(self._row, total=total or None, completed=steps, description=phase, status=", ".join(parts))
        if not self._is_live and (phase != self._logged[0] or now - self._logged[1] > _SECONDS_BETWEEN_LOG_LINES):
            self._logged = (phase, now)
            line = f"{f'{steps / total:.0%}' if total else '':>4} {', '.join([phase, *parts])}"
            self._console.print(line, markup=False, highlight=False, soft_wrap=True)
