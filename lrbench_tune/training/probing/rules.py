"""Named rules that are tried in order on a user's code, and that say why they did not apply."""

import logging
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

from lrbench_tune.errors import describe

T = TypeVar("T")
_MAX_NOTES = 4

logger = logging.getLogger("lrbench_tune")


class DoesNotApply(Exception):
    """A rule's reason."""


class Question:
    """One thing to find out about a task. Each rule's outcome is logged at the level DEBUG."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.rejections: dict[str, DoesNotApply] = {}  # by rule

    def answers(self, rules: Mapping[str, Callable[[], T]]) -> Iterator[T]:
        """Of the rules that apply. Each is tried only when its turn comes."""
        for name, rule in rules.items():
            try:
                answer = rule()
            except DoesNotApply as rejection:
                logger.debug("%s Not %s: %s", self._text, name, rejection)
                self.rejections[name] = rejection
                for error in filter(None, (rejection, rejection.__cause__)):
                    traceback.clear_frames(error.__traceback__)  # their variables may hold a model
            else:
                logger.debug("%s It works %s.", self._text, name)
                yield answer

    def first_answer(self, rules: Mapping[str, Callable[[], T]]) -> T | None:
        return next(self.answers(rules), None)

    def explained(self, error: BaseException) -> BaseException:
        """The error, with notes on what was tried."""
        for name, rejection in list(self.rejections.items())[:_MAX_NOTES]:
            error.add_note(f"{self._text} Not {name}: {rejection}")
        return error


@contextmanager
def failure_rules_out(errors: type[Exception] | tuple[type[Exception], ...] = Exception) -> Iterator[None]:
    """Around the user's code. Such an error from it shows that the present rule does not apply."""
    try:
        yield
    except errors as error:
        raise DoesNotApply(describe(error)) from error
