"""Reads the values that the script handed to its framework or its logger. hook/_lrbench_loggers.py lists those."""

from collections.abc import Iterator

from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.scores.series import Sighting, Trust, key_of
from lrbench_tune.scripts.trace import Event

REPORT = "lt.report"
_TRUST = {REPORT: Trust.REPORTED} | dict.fromkeys(("Lightning", "the Trainer", "Keras", "fastai"), Trust.FRAMEWORK)


class Logged:
    """Finds scores in the trace's `logged` events. `unnamed` is the label for a value that is reported without one."""

    def __init__(self, unnamed: str) -> None:
        self._unnamed = unnamed

    def read(self, event: Event) -> Iterator[Sighting]:
        for label, value in event.get("logged", {}).items():
            source = event["source"]
            key = key_of(source, label or self._unnamed, labels.data_set(event["stage"]))
            evidence = f"{label or 'its value'} = {value!r}, as given to {source}"
            yield Sighting(key, value, event["after"], evidence, _TRUST.get(source, Trust.LOGGER))
