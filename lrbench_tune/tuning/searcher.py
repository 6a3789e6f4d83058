"""A Tune searcher that follows a plan, so that a whole workflow is one experiment on one set of actors."""

import json
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.search import Searcher

from lrbench_tune.errors import StorageError
from lrbench_tune.results.record import Record
from lrbench_tune.tuning.plan import Agenda, Trial


class Listener(Protocol):
    def on_steps(self, trial: Trial, steps_trained: int) -> None: ...

    def on_record(self, record: Record) -> None: ...


class PlanSearcher(Searcher):
    """Pass `callback` to Tune along with it: only callbacks are told why a trial failed."""

    def __init__(self, agenda: Agenda[Any], own_optimizer: str, listener: Listener) -> None:
        super().__init__()
        self._agenda, self._own_optimizer, self._listener = agenda, own_optimizer, listener
        self._running: dict[str, Trial] = {}
        self._ended: deque[tuple[str, dict[str, Any]]] = deque()
        self.callback = _FailureCallback(lambda trial_id, error: self._ended.append((trial_id, {"error": error})))

    def suggest(self, trial_id: str) -> Any:
        # Tune swallows what on_trial_complete raises, so the records are stored from here.
        self.store_ended()
        if self._agenda.finished:
            return Searcher.FINISHED
        if (trial := self._agenda.next_trial()) is None:
            return None
        self._running[trial_id] = trial
        return trial.to_config() | {"optimizer_name": trial.optimizer or self._own_optimizer}

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        self._listener.on_steps(self._running[trial_id], result["steps_trained"])

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if result and not error:
            self._ended.append((trial_id, result))

    def store_ended(self) -> None:
        while self._ended:
            trial_id, result = self._ended.popleft()
            trial = self._running.pop(trial_id)
            if "storage_error" in result:
                raise StorageError(result["storage_error"])
            if "record" in result:
                record = Record.from_dict(json.loads(result["record"]))
            else:
                optimizer, steps = trial.optimizer or self._own_optimizer, trial.steps or 0
                record = Record(
                    trial.key, trial.policy, steps, trial.seed, optimizer, trial.role, "failed", error=result["error"]
                )
            self._listener.on_record(record)
            self._agenda.add(record)


class _FailureCallback(tune.Callback):
    def __init__(self, report: Callable[[str, str], None]) -> None:
        self._report = report

    def on_trial_error(self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any) -> None:
        error = trial.get_pickled_error() or trial.get_error()
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        if "Traceback" in str(error) or 'File "' in str(error):
            self._report(trial.trial_id, lines[-1][:500])
        else:
            self._report(trial.trial_id, "The worker kept dying, as when it runs out of memory.")
