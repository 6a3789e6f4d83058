"""What a run has learned and spent before its plan begins. It is kept apart from what the user asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lrbench_tune.results.record import Record


@dataclass(frozen=True)
class History:
    """Empty in a new request. A probe, the timing of a run and `resume` add to it.

    Attributes:
        spent: The steps that have been trained, and count against the budget.
        earlier: The trials from which a search can learn.
        whole_probe: The config of a probe that went on to the end, and so serves as the baseline.
        notes: What the user should know about how the script was understood.
        is_timed: Whether the budget has been fitted to the request's wall time.
        runs_before: What a finished run had cost when it was taken further.
        learned: Each setting's profile, once the scripts of a comparison have run.
    """

    spent: int = 0
    earlier: Sequence[Record] = field(default=(), repr=False)
    whole_probe: Mapping[str, Any] | None = None
    notes: Sequence[str] = ()
    is_timed: bool = False
    runs_before: float = 0
    learned: Mapping[str, Mapping[str, Any]] | None = None

    @property
    def finished(self) -> list[Record]:
        """The earlier trials that did not fail."""
        return [record for record in self.earlier if record.status != "failed"]

    def to_dict(self) -> dict[str, Any]:
        """Return its fields, with the trials' keys in place of the records that the run folder holds anyway."""
        return vars(self) | {"earlier": [record.key for record in self.earlier]}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], records: Mapping[str, Record]) -> "History":
        stored = {name: value for name, value in data.items() if name in cls.__annotations__}
        stored["earlier"] = [records[key] for key in data.get("earlier", ()) if key in records]
        return cls(**stored)
