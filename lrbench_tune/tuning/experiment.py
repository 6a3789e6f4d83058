"""Running a plan as one Tune experiment."""

import logging
import math
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.logger import TBXLoggerCallback
from ray.tune.schedulers import FIFOScheduler

from lrbench_tune.results.folder import RunFolder
from lrbench_tune.tuning import ray_internals
from lrbench_tune.tuning.overrides import environment
from lrbench_tune.tuning.recording import Driver, RecordingTrainable
from lrbench_tune.tuning.resources import Resources
from lrbench_tune.tuning.searcher import PlanSearcher

_TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",  # the records hold what Tune's CSV and JSON logs would
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "RAY_AIR_NEW_OUTPUT": "0",  # the new output prints a table even at verbose=0
}


def run_experiment(
    searcher: PlanSearcher,
    driver: Driver,
    resources: Resources,
    verbose: bool,
    deadline: float = math.inf,
) -> None:
    """Train the searcher's trials until its plan ends, or until the `deadline` on time.monotonic's clock.

    Raises KeyboardInterrupt on Ctrl-C or SIGTERM, once the trials have been stopped.
    """
    # By default Tune starts one worker at a time for a searcher of ours.
    settings = _TUNE_SETTINGS | {"TUNE_MAX_PENDING_TRIALS_PG": str(resources.concurrency)}
    folder = RunFolder(driver.folder)
    with (
        environment(settings),
        ray_internals.without_counting_callbacks(),
        _quiet(not verbose),
        _StopOnSignal(deadline) as stop,
    ):
        try:
            tune.run(
                tune.with_parameters(RecordingTrainable, driver=driver),
                name="tune",
                storage_path=folder.root,
                storage_filesystem=folder.filesystem if folder.is_uri else None,
                search_alg=searcher,
                scheduler=_KeepActors(resources.concurrency),
                callbacks=[stop, TBXLoggerCallback()],
                num_samples=-1,
                max_concurrent_trials=resources.concurrency,
                resources_per_trial={"cpu": resources.cpus, "gpu": resources.gpus},
                reuse_actors=True,
                raise_on_failed_trial=False,
                trial_dirname_creator=lambda trial: f"{trial.config['role']}-{trial.trial_id}",
                verbose=1 if verbose else 0,
            )
        except _Stopped:
            searcher.store_ended()
            if time.monotonic() < deadline:
                raise KeyboardInterrupt from None


class _KeepActors(FIFOScheduler):
    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def on_trial_add(self, tune_controller: Any, trial: TuneTrial) -> None:
        ray_internals.keep_idle_actors(tune_controller, trial, self._count)
        self._count = 0

    def choose_trial_to_run(self, tune_controller: Any) -> TuneTrial | None:
        """Give a freed actor to the newest pending trial.

        Given to an older one, it would end the actor that is starting for that trial, and where trials are shorter than
        a start, no further actor would ever finish starting.
        """
        return next((trial for trial in reversed(tune_controller.get_trials()) if trial.status == trial.PENDING), None)


class _Stopped(Exception):
    """Stops the experiment. Tune releases its actors on an Exception, but not on a KeyboardInterrupt."""


class _StopOnSignal(tune.Callback):
    def __init__(self, deadline: float) -> None:
        self._deadline = deadline

    def __enter__(self) -> "_StopOnSignal":
        self._signalled = False
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        self._handlers = {number: signal.signal(number, self._on_signal) for number in numbers}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def _on_signal(self, number: int, frame: object) -> None:
        if self._signalled:
            raise KeyboardInterrupt
        self._signalled = True

    def on_step_begin(self, iteration: int, trials: list[TuneTrial], **info: Any) -> None:
        if self._signalled or time.monotonic() >= self._deadline:
            raise _Stopped


@contextmanager
def _quiet(wanted: bool) -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("ray", "ray.tune", "tensorboardX") if wanted]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        if wanted:
            warnings.filterwarnings("ignore", module="ray|tensorboardX")
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
