"""The result of comparing settings, each at its own rate."""

import statistics
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from lrbench_tune.metrics import Metric
from lrbench_tune.policies import Recipe, parse_recipe
from lrbench_tune.results.findings import Findings, TunedSetting
from lrbench_tune.results.gain import Conclusion, Gain, gain_among
from lrbench_tune.results.ranking import Entry, rank_records
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result


@dataclass(frozen=True)
class Comparison(Result):
    """The result of `compare`. Its `ranking` has an entry for each setting, and the first is the `baseline`.

    Each entry has its setting's values as `settings`.
    """

    @cached_property
    def settings(self) -> dict[str, TunedSetting]:
        return {each.name: each for each in self.findings.settings}

    def rank(self, by: str | Metric) -> list[Entry]:
        """Rank the settings, which tie unless the interval between them excludes 0. A prediction ranks miniatures."""
        metric = self.task.goal.beside(by)
        entries = self._entries(metric)
        ranked = [entry for entry in entries if entry.rank]
        leaders: list[Entry] = []
        for entry in ranked:
            is_behind = not leaders or self.between(leaders[-1], entry, metric).conclusion in ("better", "unmeasured")
            leaders.append(entry if is_behind else leaders[-1])
        places = [1 + next(number for number, each in enumerate(ranked) if each is leader) for leader in leaders]
        placed = [
            replace(entry, rank=place, tied=places.count(place) > 1)
            for entry, place in zip(ranked, places, strict=True)
        ]
        return placed + entries[len(ranked) :]

    def between(self, first: Entry, second: Entry, metric: Metric | None = None) -> Gain:
        """Return the first setting's gain over the second, with an interval that allows for the number of settings.

        It also allows for a better rate for the one that is behind.
        """
        metric = metric or self.task.goal
        behind = min((first, second), key=lambda entry: metric.merit(entry.metrics[metric.name]))
        entries = [entry for entry in self._entries(metric) if entry.rank]
        return gain_among(
            first, second, entries, metric, self.task.validation_size, self._cost_of_a_wrong_rate(behind, metric)
        )

    def gain(self, metric: str | Metric | None = None) -> Gain | None:
        return self.gain_of(self.best, metric) if self.best else None

    def gain_of(self, entry: Entry, metric: str | Metric | None = None) -> Gain | None:
        """Return a setting's gain over the first setting, or None if either lacks the metric at full length."""
        goal, baseline = self.task.goal.beside(metric or self.by), self.baseline
        if self.is_predicted or not baseline or goal.name not in entry.metrics or goal.name not in baseline.metrics:
            return None
        return self.between(entry, baseline, goal)

    @property
    def best(self) -> Entry | None:
        return next((entry for entry in self.ranking if entry.rank), None)

    @property
    def baseline(self) -> Entry | None:
        return next((entry for entry in self.ranking if entry.setting == self.findings.settings[0].name), None)

    @property
    def is_predicted(self) -> bool:
        return not any(
            record.role == "full" and record.status != "failed" and self._is_chosen(record) for record in self.records
        )

    @property
    def recommended(self) -> Recipe | None:
        return self.as_chosen(self.best.setting).recommended if self.best else None

    @property
    def conclusion(self) -> Conclusion | None:
        """The verdict, as for a search. It is "keep yours" only if the first setting is clearly ahead of all."""
        best, baseline = self.best, self.baseline
        if not best or self.is_predicted:
            return "predicted" if best else None
        if self._challengers_failed:
            return "challengers failed"
        if best is baseline:
            rivals = [self.between(best, entry).conclusion for entry in self.ranking[1:2] if entry.rank]
            return "keep yours" if rivals in ([], ["better"]) else rivals[0]
        if gain := self.gain():
            return gain.conclusion
        return "better" if baseline and baseline.status == "diverged" else None

    @property
    def _challengers_failed(self) -> bool:
        return bool(self.best) and all(entry.status == "failed" for entry in self.ranking if entry is not self.baseline)

    @property
    def runs_spent(self) -> float:
        return sum(self.of(name).runs_spent for name in self.settings)

    def of(self, name: str) -> Result:
        """Return one setting's trials as the result of a search."""
        setting, first = self.settings[name], self.findings.settings[0].name
        records = tuple(record for record in self.records if (record.setting or first) == name)
        is_trained = any(record.role == "full" and record.trained and self._is_chosen(record) for record in records)
        findings = Findings(prediction=None if is_trained else setting.prediction)
        return Result("search", setting.task, self.by, self.out, records, findings)

    def as_chosen(self, name: str) -> Result:
        """Return one setting's result without the full runs that lost, so that its best is the compared recipe."""
        result = self.of(name)
        return replace(result, records=tuple(r for r in result.records if r.role != "full" or self._is_chosen(r)))

    def seconds_of(self, entry: Entry) -> float:
        return statistics.median(record.seconds for record in entry.records)

    def with_evidence(self) -> "Comparison":
        return self

    def to_dict(self) -> dict[str, Any]:
        data = super().to_dict()
        for row, entry in zip(data["ranking"], self.ranking, strict=True):
            gain = None if entry is self.baseline else self.gain_of(entry)
            row.update(gain=gain and asdict(gain), seconds=self.seconds_of(entry))
        return data

    def _is_chosen(self, record: Record) -> bool:
        setting = self.settings.get(record.setting)
        if not setting or not setting.recipe:
            return bool(setting and record.observed and setting.keeps_own_rates)
        recipe = parse_recipe(setting.recipe)
        return not record.observed and (record.policy, record.optimizer) == (
            recipe.policy,
            recipe.optimizer_text or setting.task.optimizer,
        )

    def _entries(self, metric: Metric) -> list[Entry]:
        if self.is_predicted:
            keys = {each.prediction.measured for each in self.settings.values() if each.prediction}
            records = [record for record in self.records if record.key in keys]
        else:
            records = [record for record in self.records if record.role == "full" and self._is_chosen(record)]
            records = [record for record in records if record.seed in self.fresh_seeds] or records
            policies = {record.setting: record.policy for record in reversed(records)}  # own rates may vary by seed
            records = [replace(record, policy=policies[record.setting]) for record in records]
        for name in self.settings.keys() - {record.setting for record in records}:
            records += [record for record in self.records if record.setting == name and not record.trained][-1:]
        return [
            replace(
                entry,
                settings=self.settings[entry.setting].values,
                keeps_optimizer=entry.optimizer == self.settings[entry.setting].task.optimizer,
            )
            for entry in rank_records(records, metric, goal=self.task.goal)
        ]

    def _cost_of_a_wrong_rate(self, entry: Entry, metric: Metric) -> float:
        """Return what a mistuned rate may cost, in the metric's units, from its share of the loss or error rate."""
        value = entry.metrics[metric.name]
        perfect = 0
        if metric.mode != "min" and 0 <= value <= 100:  # a fraction, or per cent
            perfect = 1 if value <= 1 else 100
        return self.settings[entry.setting].rate_error * abs(perfect - value)
