"""Reads the trace: the file in which the hook records a script's updates and events.

`TraceWriter`, in hook/_lrbench_tools.py, gives the format.
"""

import json
from array import array
from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lrbench_tune.scripts.hook._lrbench_tools import TRACE

Event = dict[str, Any]
_OUTPUTS = ("logged", "opened", "text", "wrote", "too_long")


@dataclass
class Group:
    """Records one parameter group's updates. The arrays have an entry for each."""

    name: str
    pid: int
    follows: str | None = None  # the group that trained these weights before
    is_late: bool = False  # whether its optimizer was built after the last update of any
    scale: float = 1.0
    declared_rate: float = 0.0
    parameters: int = 0
    calls: "array[int]" = field(default_factory=lambda: array("q"))  # numbers of the rank's optimizer steps
    rounds: "array[int]" = field(default_factory=lambda: array("q"))
    counts: "array[int]" = field(default_factory=lambda: array("q"))
    own_rates: "array[float]" = field(default_factory=lambda: array("d"))
    used_rates: "array[float]" = field(default_factory=lambda: array("d"))


class Rank:
    """Records one rank's updates, in *rounds*: a round ends where a group steps again, or another in its place."""

    def __init__(self) -> None:
        self.groups: dict[str, Group] = {}
        self.times, self._output_sizes = array("d"), array("q")  # for each round
        self.skipped = 0  # steps that a gradient scaler left out, which the script counts as if they were updates
        self.losses = array("d")  # the training loss of each update that followed a backward pass
        self.first_groups: set[str] = set()  # of those updates; several mean that each has a loss of its own
        self._met: dict[str, Group] = {}
        self._just_met: set[str] = set()
        self._in_round: set[str] = set()
        self._calls = 0

    @property
    def rounds(self) -> int:
        return len(self.times)

    def rounds_before(self, output_offset: int) -> int:
        """Return how many rounds had begun before the output reached that size in bytes."""
        return bisect_left(self._output_sizes, output_offset)

    def meet(self, event: Event) -> None:
        """Register a parameter group that is about to step for the first time."""
        facts = {name: event[name] for name in ("pid", "follows", "is_late", "scale", "declared_rate", "parameters")}
        self._met.setdefault(event["group"], Group(event["group"], **facts))
        self._just_met.add(event["group"])

    def skip(self, time: float, output_size: int) -> None:
        """Count a step that a gradient scaler left out as a round."""
        self.skipped += 1
        self._begin_round(time, output_size)

    def add_loss(self, event: Event) -> None:
        self.losses.append(event["loss"])
        if event["of"]:
            self.first_groups.add(event["of"])

    def step(self, time: float, output_size: int, fields: list[Any]) -> None:
        """Record one optimizer step. `fields` has each group's name, count, own rate and used rate in turn."""
        groups = [self._met[name] for name in fields[::4]]
        newcomers = [group for group in groups if not group.calls]
        replaced = [group.follows for group in newcomers if group.follows]
        # One that was met before the last step, as under ZeRO 3, only takes its turn after its optimizer's others.
        begins_anew = not replaced and any(group.is_late and group.name in self._just_met for group in newcomers)
        self._just_met.clear()
        if begins_anew or not self._in_round or not self._in_round.isdisjoint([*fields[::4], *replaced]):
            self._begin_round(time, output_size)
        for group, count, own, used in zip(groups, fields[1::4], fields[2::4], fields[3::4], strict=True):
            self.groups[group.name] = group
            self._in_round.add(group.name)
            group.calls.append(self._calls)
            group.rounds.append(self.rounds - 1)
            group.counts.append(int(count))
            group.own_rates.append(float(own))
            group.used_rates.append(float(used))
        self._calls += 1

    def _begin_round(self, time: float, output_size: int) -> None:
        self._in_round.clear()
        self.times.append(time)
        self._output_sizes.append(output_size)


class Trace:
    """Holds what has been read of a trace: the updates in `ranks`, and all else in `events`.

    Each event gains `after`, the rounds that came before it, and `own_rounds`, those of its own rank.
    """

    def __init__(self, folder: Path, name: str = TRACE) -> None:
        self._file, self.size = folder / name, 0
        self.ranks: dict[int, Rank] = defaultdict(Rank)
        self.events: dict[str, list[Event]] = defaultdict(list)  # by their first key
        self._outputs: list[Event] = []
        self._rank_of: dict[int, Rank] = {}

    @property
    def main(self) -> Rank:
        """The lowest rank that has made updates. All ranks make the same; launchers and data loaders make none."""
        return self.ranks[min((number for number, rank in self.ranks.items() if rank.rounds), default=0)]

    def noted(self, kind: str) -> list[Any]:
        """Return the distinct values of the events of that kind, in order."""
        return list(dict.fromkeys(event[kind] for event in self.events[kind]))

    def of_main(self, kind: str) -> list[Event]:
        """Return the main rank's events of that kind."""
        main = self.main
        return [event for event in self.events[kind] if self.ranks.get(event["rank"]) is main]

    def new_outputs(self) -> list[Event]:
        """Return the events of what the script has logged or written since the last call."""
        outputs, self._outputs = self._outputs, []
        return outputs

    def read(self) -> None:
        """Read the whole lines that the hook has added since the last call."""
        if not self._file.exists():
            return
        with self._file.open("rb") as content:
            content.seek(self.size)
            for line in content:
                if not line.endswith(b"\n"):
                    return
                self.size += len(line)
                if line.startswith(b"{"):
                    self._add(json.loads(line))
                else:
                    pid, time, output_size, *fields = line.decode().split()
                    self._stepping(int(pid)).step(float(time), int(output_size), fields)

    def _stepping(self, pid: int) -> Rank:
        """Return the rank of a process. A forked one goes on with the groups that its parent met."""
        return self._rank_of.get(pid) or self.main

    def _add(self, event: Event) -> None:
        kind, rank = next(iter(event)), self.ranks[event["rank"]]
        event["after"], event["own_rounds"] = rank.rounds or self.main.rounds, rank.rounds
        if kind == "group":
            self._rank_of[event["pid"]] = rank
            rank.meet(event)
        elif kind == "skipped":
            rank.skip(event["skipped"], event["output_size"])
        elif kind == "loss":
            rank.add_loss(event)
        elif kind not in _OUTPUTS:
            self.events[kind].append(event)
        elif rank is self.main or not rank.rounds:
            self._outputs.append(event)
