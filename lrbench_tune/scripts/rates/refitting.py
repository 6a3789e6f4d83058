"""Checks the length of a run under `apply` in its first updates, and fits the policy to it if it differs."""

import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from lrbench_tune.errors import InputError
from lrbench_tune.results.facts import RunLength, ScriptFacts
from lrbench_tune.results.tolerance import is_about
from lrbench_tune.scripts.facts.gathering import loaded_files, loads, visible_gpus
from lrbench_tune.scripts.facts.length import counted_length, is_counted, is_in_doubt
from lrbench_tune.scripts.hook._lrbench_asking import LENGTH
from lrbench_tune.scripts.rates.answering import Answerer
from lrbench_tune.scripts.rates.rate_table import RateTable
from lrbench_tune.scripts.trace import Event, Trace

logger = logging.getLogger("lrbench_tune")


class Expected(NamedTuple):
    """Says what is known of a run beforehand. `tuned` are the search's facts, if the rate table is for that run.

    A length that the user gave `is_given`, and stands. A run `may_resume` from a checkpoint without our counts
    if it is the tuned command itself, or if the user gave its whole length.
    """

    tuned: ScriptFacts | None = None
    is_given: bool = False
    may_resume: bool = False
    spoilt_since: float = math.inf  # a checkpoint from after this time is of a run that diverged


class WouldResume(InputError):
    """Stops a run that should start afresh, and has loaded a checkpoint of a run that diverged."""


class Refitter(Answerer):
    """Also answers the hook's counts of the length. `first` is the run's first rate table, `rate_table` its present."""

    def __init__(self, folder: Path, rate_table: RateTable, directory: Path, expected: Expected) -> None:
        super().__init__(folder, rate_table)
        self.first, self._directory = rate_table, directory
        self._tuned, self._is_given, self._may_resume, self._spoilt_since = expected
        self._resumed_at: int | None = None  # the count that the script's checkpoint held
        self.changed_after = 0  # rounds, which had the rates of an earlier rate table
        self.has_warned = False
        self.refusal: InputError | None = None

    def reply(self, trace: Trace, event: Event) -> dict[str, Any]:
        """After a count of the length, tell the hook to go on, to take new rates, or to stop."""
        if not event["asks"].startswith(LENGTH):
            return super().reply(trace, event)
        if self.refuses_to_resume(loads(trace)):
            return {"stop": True}
        if self._resumed_at is None:
            self._resumed_at = event["stepping"][1]
        counted = counted_length(trace)
        factor = self._factor(counted, is_in_doubt(trace)) or self._share_left(trace)
        if factor is None and is_counted(trace) and not self._is_given and (change := self._change(trace, counted)):
            self.refusal = InputError(
                f"The run was stopped at its update {event['own_rounds'] + 1}, since the policy may not fit it. "
                f"{change}, and its length cannot be counted: {counted.evidence}. Give its optimizer updates, as in: "
                "lrbench-tune apply DIR --steps N -- COMMAND"
            )
            return {"stop": True}
        rate_table, message = self._fitted(factor or 1, counted, self._new_loads(trace))
        if message and is_counted(trace):
            self.has_warned = True
            logger.warning("%s", message)
        if rate_table == self.rate_table:
            return {}
        self.rate_table, self.changed_after = rate_table, event["own_rounds"]
        rates, optimizer = f"rates-{event['own_rounds']}", rate_table.recipe and rate_table.recipe.optimizer_spec
        (self.folder / rates).write_bytes(rate_table.table.tobytes())
        return super().reply(trace, event) | {"rates": rates, "optimizer": optimizer and optimizer.blueprint()}

    def refuses_to_resume(self, files: Iterable[str]) -> bool:
        """Set the `refusal` if a run that diverged has written one of the files, and return whether it has."""
        spoilt = [file for file in files if _changed_since(Path(file), self._spoilt_since)]
        if spoilt:
            self.refusal = WouldResume(
                f"Not started again: the script resumes from {spoilt[0]}, which the run that diverged has written. "
                "Move that away, and the same command trains at the lower peak."
            )
        return bool(spoilt)

    def _factor(self, counted: RunLength, is_doubtful: bool) -> float | None:
        """Return the run's length over the one that the policy was laid over, or None if they cannot be compared."""
        layout, then = self.first.layout, self._tuned.length if self._tuned else None
        if not counted.most:
            return None
        if then and then.most and then.updates and not self._resumed_at and not self._is_given:
            if then.updates < then.most and not is_about(then.updates, then.most):
                # It stopped early, and will again. Only longer epochs, or a lower ceiling, change when.
                return min(_last_loop(counted) / _last_loop(then), counted.most / then.updates)
            return counted.most / then.most
        if is_doubtful or (layout and not layout.is_plain):
            return None
        return ((self._resumed_at or 0) + counted.most) / (layout.rounds if layout else self.first.steps)

    def _share_left(self, trace: Trace) -> float | None:
        """Return the share left of a run that cannot be counted, by the steps that a loaded optimizer has made."""
        made = max((event["steps"] for event in trace.events["loaded"]), default=0)
        is_resumed = self._may_resume and self._new_loads(trace) and 0 < made < self.first.steps
        return 1 - made / self.first.steps if is_resumed else None

    def _fitted(self, factor: float, counted: RunLength, files: list[str]) -> tuple[RateTable, str]:
        """Return the rate table for a run that is `factor` times as long, and what to tell the user."""
        first = self.first
        meant = first.layout.length if first.layout else first.steps
        made = max(1, round(factor * meant))
        difference = f"The script makes {made:,} updates, but the policy was laid over {meant:,}."
        if is_about(made, meant):
            return first, ""
        if made < meant and files and self._may_resume and (not first.layout or first.layout.is_plain):
            return replace(first, begins_at=1 - factor), (
                f"It loaded {files[0]} and has {made:,} of {meant:,} updates left, so the policy resumes there. If "
                f"that is no checkpoint to resume from, give --steps {made}."
            )
        if self._is_given:
            return first, f"{difference} Give --steps {made}."
        return first.stretched(factor), f"{difference} It now spans them all. They are counted from {counted.evidence}."

    def _new_loads(self, trace: Trace) -> list[str]:
        """Return the files that the script took weights from, and that the search's runs did not."""
        before = self._tuned.loads if self._tuned else ()
        return [] if self._resumed_at else [each for each in loaded_files(trace, self._directory) if each not in before]

    def _change(self, trace: Trace, counted: RunLength) -> str:
        """Say what shows that the run is not the one that was tuned, or return an empty string."""
        tuned = self._tuned
        if tuned is None or self._resumed_at or self._new_loads(trace):
            return ""
        if tuned.devices and visible_gpus(trace) != tuned.visible_gpus:
            return f"It sees {visible_gpus(trace)} GPUs where the search's trials saw {tuned.visible_gpus}"
        for now, then in zip(counted.loops, tuned.length.loops, strict=False):
            if now and then and now != then:
                return f"One of its loops has {now:,} passes where the search's had {then:,}"
        return ""


def _changed_since(file: Path, moment: float) -> bool:
    return file.exists() and file.stat().st_mtime >= moment


def _last_loop(length: RunLength) -> int:
    """Return the passes of the innermost loop if it lies in another, and else 1."""
    return (length.loops[-1] if len(length.loops) > 1 else None) or 1
