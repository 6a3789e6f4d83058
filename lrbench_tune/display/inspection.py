"""What `inspect` shows."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

from lrbench_tune.display.script_facts import devices_text, groups_text, length_text, metric_option
from lrbench_tune.durations import duration_text
from lrbench_tune.results.facts import ScriptFacts
from lrbench_tune.results.profile import ScriptProfile

_BUDGETS = {"search --budget 3": 3, "search": 6}
_SHOWN_ELSEWHERE = ("Scoring by", "A run is", "The length of", "Its parameter groups")


class Inspection(NamedTuple):
    """What `inspect` learned from probing a script, and what a search of it would cost.

    `task` is None while the length is unknown. `runs_to_predict` is 0 if nothing could score a miniature. `updates` are
    those that the probe made. A search's probe would wait up to `reach` of them for a score.
    """

    facts: ScriptFacts
    task: ScriptProfile | None
    runs_to_predict: float
    notes: tuple[str, ...]
    updates: int
    reach: int = 0

    @property
    def costs(self) -> dict[str, float]:
        """The seconds that each kind of search would take on one worker."""
        if self.task is None:
            return {}
        budgets = ({"search --predict": self.runs_to_predict} if self.runs_to_predict else {}) | _BUDGETS
        return {command: runs * self.facts.seconds for command, runs in budgets.items()}

    @property
    def missing(self) -> dict[str, str]:
        """The flags to add, each with what it is needed for."""
        facts, flags = self.facts, {}
        if facts.steps is None:
            flags["--steps"] = (
                f"--steps {facts.length.most or 'N'}, unless the script stops early. Without it, a prediction first "
                "spends one run on measuring the length"
            )
        if facts.score is None and facts.seen:
            searches = "a search with full runs" if facts.can_go_by_loss else "any search"
            unless = "" if facts.is_whole_run else ", unless a validation score follows"
            options = " or ".join(metric_option(each.name) for each in facts.seen)
            flags["--metric"] = f"For {searches}{unless}: {options}"
        return flags

    def to_dict(self) -> dict[str, Any]:
        facts = self.facts
        summary = {"steps": facts.steps, "metric": facts.metric, "missing": self.missing, "seconds": self.costs}
        return summary | {"notes": self.notes, "facts": asdict(facts)}

    def sections(self) -> dict[str, list[str]]:
        """Return the lines to print, by their heading."""
        facts = self.facts
        return {
            "Length": [length_text(facts.length)],
            "Rates": [groups_text(facts)],
            "Devices": [devices_text(facts)],
            "Scores": list(self._scores()),
            "Miniatures": [self._miniatures()],
            "Resumes from": list(facts.loads) or ["nothing"],
            "Cost": list(self._costs()),
            "Flags to add": list(self.missing.values()) or ["none"],
            "Notes": [note for note in self.notes if not note.startswith(_SHOWN_ELSEWHERE)],
        }

    def _scores(self) -> Iterator[str]:
        score = self.facts.score
        if score:
            direction = "lower" if score.mode == "min" else "higher"
            yield f"{score.series.label!r} decides, and {direction} is better: {score.evidence}"
        else:
            yield "None stands out so far."
        for each in self.facts.seen:
            if not (score and each.name.endswith(score.series.label) and each.evidence == score.evidence):
                yield f"{each.name!r}: {each.evidence}"

    def _miniatures(self) -> str:
        facts, task = self.facts, self.task
        if task and task.miniature_metric and self.updates < self.reach:
            return (
                f"It gave no score in updates 1 to {self.updates:,}. Miniatures are scored by one that comes by update "
                f"{self.reach:,}, and otherwise by their training loss."
            )
        if task and task.miniature_metric:
            return "Scored by their training loss, since no score of its own came within reach."
        if task and self.runs_to_predict:
            return f"Scored by {task.metric!r}. The shortest would be {task.length_near(1):,} updates."
        problem = f" Its training loss will not do, as {facts.loss_problem}." if facts.loss_problem else ""
        return ("None can be scored." if task else "They depend on its length.") + problem

    def _costs(self) -> Iterator[str]:
        timing = self.facts.timing
        update = f"{timing.update:.2g} s" if timing.update >= 1 else f"{timing.update * 1000:.3g} ms"
        pace = f"{duration_text(timing.fixed)} to start, and {update} an update"
        yield f"A run takes about {duration_text(self.facts.seconds)}: {pace}." if self.task else f"It takes {pace}."
        for command, seconds in self.costs.items():
            yield f"{command}: about {duration_text(seconds)} on one worker"
