"""The trainable that runs a plan's trials on a user's own training function."""

import threading
from typing import Any

from lrbench_tune.errors import InputError
from lrbench_tune.training.function import FunctionRun
from lrbench_tune.tuning.recording import SECONDS_BETWEEN_REPORTS, RecordingTrainable


class FunctionTrainable(RecordingTrainable):
    """The function has a thread of its own, so that the actor answers Tune, and can be stopped, while it runs."""

    def begin(self, config: dict[str, Any]) -> None:
        super().begin(config)
        self._run: FunctionRun | None = None
        self._error: Exception | None = None
        self._logged = 0

    def _train(self) -> dict[str, Any]:
        if self._run is None:
            self._run = FunctionRun(self.task, self._trial, stop_at_target=self._trial.role == "race")
            self._thread = threading.Thread(target=self._call, args=[self._run], daemon=True)
            self._thread.start()
        run, policy = self._run, self._trial.policy
        self._thread.join(0 if self._logged < len(run.curve) else SECONDS_BETWEEN_REPORTS)
        has_ended = not self._thread.is_alive()
        if self._logged < len(run.curve):
            point, self._logged = run.curve[self._logged], self._logged + 1
            return self._progress(int(point["step"]), [point], policy) | {"steps_trained": run.step}
        if not has_ended:
            return {"timesteps_total": run.step, "steps_trained": run.step}
        if self._error:
            raise self._error
        if run.diverged:
            return self._finish("diverged", {})
        return self._finish("completed" if run.step == run.steps else "stopped", run.metrics)

    def _call(self, run: FunctionRun) -> None:
        try:
            run.train(self.device)
        except Exception as error:
            self._error = error
        except SystemExit as error:  # as from a script's own argument parser
            self._error = InputError(f"The training function tried to exit, with status {error.code}.")

    def _release_run(self) -> dict[str, Any]:
        run, self._run, self._error = self._run, None, None
        return {"curve": run.curve, "steps_trained": run.step} if run else {}
