"""Lengths of time, as people write them."""

import math
import re
from datetime import timedelta
from numbers import Real

from lrbench_tune.errors import InputError

_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1, "": 1}
_PART = r"(\d+(?:\.\d*)?|\.\d+)\s*(?:(d)(?:ays?)?|(h)(?:ours?|rs?)?|(m)(?:in(?:ute)?s?)?|(s)(?:ec(?:ond)?s?)?|$)\s*"


def seconds_in(duration: float | str | timedelta, subject: str) -> float:
    """A number is in seconds. Text is like 90s, 45m, 1h30m, 2d or 1:30:00."""
    seconds, text = math.nan, str(duration).strip().lower()
    if isinstance(duration, timedelta):
        seconds = duration.total_seconds()
    elif isinstance(duration, Real) and not isinstance(duration, bool):
        seconds = float(duration)
    elif clock := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        seconds = int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3])
    elif len(text) < 40 and re.fullmatch(f"(?:{_PART})+", text):
        seconds = sum(float(number) * _UNITS["".join(unit)] for number, *unit in re.findall(_PART, text))
    if not 0 < seconds < math.inf:
        raise InputError(f"{subject} is a length of time, such as 90s, 45m, 1h30m or 2d; got {duration!r:.40}.")
    return seconds


def duration_text(seconds: float) -> str:
    """Of an estimate."""
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    return f"{round(seconds / 60)} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
