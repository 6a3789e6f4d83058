"""The LRBench trial scheduler."""

from typing import Any

from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler

from lrbench_tune.errors import InputError, unknown
from lrbench_tune.metrics import stored_metric
from lrbench_tune.policies import Plateau
from lrbench_tune.tuning.analysis import metric_names


class LRBenchScheduler(FIFOScheduler):
    """Stops a trial when it reaches `target`, and changes its policy on a `plateau`.

    It never stops a trial for being behind: the schedules that win are behind until late in the run.

    Args:
        target: The value of `metric` at which a trial stops.
        plateau: A Change-LR-On-Plateau rule, or True for the default one. A trial's `policy` result is then
            the composite that it has followed.
        metric: What the target is measured in. By default, the task's metric.
    """

    def __init__(
        self, target: float | None = None, plateau: Plateau | bool | None = None, metric: str | None = None
    ) -> None:
        super().__init__()
        if target is not None:
            stored_metric(metric or "loss").check_target(target)
        if plateau is not None and not isinstance(plateau, Plateau | bool):
            raise InputError(f"plateau must be lt.Plateau(...) or True; got {plateau!r:.80}.")
        self._target, self._target_metric = target, metric
        self._plateau = Plateau() if plateau is True else plateau or None

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        # The trial applies the rule itself. So a change takes effect at the very next step, and the rule's
        # state is in the trial's checkpoints, where it stays consistent with the weights after a fault.
        rules = {
            "target": self._target,
            "target_metric": self._target_metric,
            "plateau": self._plateau and self._plateau.to_dict(),
        }
        trial.config.update({name: rule for name, rule in rules.items() if rule is not None})

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        if self._target is None:
            return self.CONTINUE
        goal = stored_metric(result.get("task_metric", "accuracy"), result.get("task_mode"))
        metric = self._target_metric or goal.name
        if metric not in result:
            raise InputError(unknown("metric", metric, metric_names(result) or result))
        goal.beside(metric).check_target(self._target)
        return self.STOP if goal.beside(metric).meets(result[metric], self._target) else self.CONTINUE

    def debug_string(self) -> str:
        return f"Using LRBenchScheduler: target {self._target}, plateau rule {self._plateau}."
