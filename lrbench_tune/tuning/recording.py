"""The trainable that runs a plan's trials, on any kind of workload."""

import gc
import json
import os
import socket
import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import ray
from ray import tune

from lrbench_tune.errors import InputError, StorageError, describe
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.workload import Training, TrialRunner, Worker
from lrbench_tune.results.folder import TASK, RunFolder
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.tuning.allocation import as_a_job_of_its_own, without_identity
from lrbench_tune.tuning.nodes import storage_variables
from lrbench_tune.tuning.shipping import Parcel

_SET_BY_RAY = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


class Driver(NamedTuple):
    """What workers learn of the driver. It travels in memory only, since an environment may hold secrets."""

    folder: str
    checkpoint_seconds: float
    host: str
    environment: Mapping[str, str]
    scratch: str | None = None

    def environment_here(self, cpus: int = 1, gpus: float = 0) -> dict[str, str]:
        """Return the environment for a script's trial on this node.

        On another machine than the driver's, that machine's variables prevail, but the driver's PATH is searched first.
        """
        environment = dict(self.environment)
        if socket.gethostname() != self.host:
            paths = (variables.get("PATH", "") for variables in (environment, os.environ))
            environment |= os.environ | {"PATH": os.pathsep.join(paths)}
        devices = {name: os.environ[name] for name in _SET_BY_RAY if name in os.environ}
        return as_a_job_of_its_own(without_identity(environment), cpus, gpus) | devices


class RecordingTrainable(tune.Trainable):
    """Runs a plan's trials, and keeps the workload loaded between them. A trial's last result holds its record."""

    def setup(self, config: dict[str, Any], driver: Driver | None = None) -> None:
        assert driver
        self._driver = driver
        self._runner: TrialRunner | None = None
        self._parcel: Parcel | None = None
        self._device_is_broken = False
        os.environ.update(storage_variables(driver.environment))
        for name in os.environ.keys() - without_identity(os.environ).keys():
            del os.environ[name]
        hide_gpus_unless_given(self)
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        if self._device_is_broken:
            os._exit(1)  # the searcher gives this trial to a new worker
        settings = dict(new_config)
        self._profile = TaskProfile.from_dict(json.loads(settings.pop("profile")))
        self._trial = Trial.from_config(settings)
        self._training: Training | None = None
        self._steps_trained, self._began = 0, time.monotonic()
        return True

    def step(self) -> dict[str, Any]:
        try:
            if self._training is None:
                runner = self._opened()
                gc.collect()  # the last trial's model may hang in a cycle, and with it the device's memory
                self._training = runner(self._trial, self._profile)
                self._began = time.monotonic()  # loading the data is no part of this trial's time
            progress = next(self._training)
        except StopIteration as end:
            return self._result_with(end.value)
        except StorageError as error:
            return {"done": True, "storage_error": str(error)}
        except Exception as error:
            # Trying again would raise again. Reporting it here also spares Tune a new actor.
            self._device_is_broken = _has_broken_the_device(error)
            cause = str(error) if isinstance(error, InputError) else describe(error)
            return self._result_with(self._trial.record("failed", error=cause, steps_trained=self._steps_trained))
        self._steps_trained = progress.steps_trained
        news = {"news": "\n".join(progress.news)} if progress.news else {}
        counts = {"timesteps_total": progress.step, "steps_trained": progress.steps_trained}
        return {**progress.evaluation, **counts, **news}

    def cleanup(self) -> None:
        if self._training:
            self._training.close()

    def _opened(self) -> TrialRunner:
        """Load the workload on first use. In `setup`, an error would look like a dead worker."""
        if self._runner and self._parcel:
            self._parcel.enter_directory()
            return self._runner
        assert self.trial_resources
        folder, resources = RunFolder(self._driver.folder), self.trial_resources.required_resources
        if not folder.exists(TASK):
            raise StorageError(f"Node {ray.util.get_node_ip_address()} cannot see {folder.locate(TASK)}.")
        # From the run folder, as Ray's object store would keep a second copy of the data in memory.
        parcel, sys.argv = Parcel.load(folder), sys.argv[:1]  # the user's code may parse its arguments
        cpus, gpus = max(1, int(resources.get("CPU", 1))), resources.get("GPU", 0)
        environment = self._driver.environment_here(cpus, gpus)
        worker = Worker(folder, cpus, gpus, self._driver.checkpoint_seconds, environment, self._driver.scratch)
        runner: TrialRunner = parcel.open().open(worker)
        gc.freeze()  # so that looking for garbage between trials is quick
        self._runner, self._parcel = runner, parcel._replace(pickled=b"", buffers=())
        return runner

    def _result_with(self, record: Record) -> dict[str, Any]:
        """Return the trial's last Tune result, with its record. `timesteps_total` is TensorBoard's x axis."""
        record = replace(
            record,
            optimizer=record.optimizer or self._profile.optimizer,
            seconds=time.monotonic() - self._began,
            node=ray.get_runtime_context().get_node_id()[:12],
        )
        evaluation = {**record.curve[-1], "timesteps_total": record.curve[-1]["step"]} if record.curve else {}
        return {**evaluation, "done": True, "record": json.dumps(record.to_dict())}


def hide_gpus_unless_given(trainable: tune.Trainable) -> None:
    """Hide all GPUs from a trial that asked for none. Ray leaves them visible."""
    if not (trainable.trial_resources and trainable.trial_resources.required_resources.get("GPU")):
        os.environ.update(dict.fromkeys(_SET_BY_RAY, ""))


def _has_broken_the_device(error: Exception) -> bool:
    """Return whether every later call on the GPU will fail in this process, as after a device-side assert."""
    if "device-side assert" in str(error):
        return True
    try:
        if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
            torch.cuda.synchronize()
    except RuntimeError:
        return True
    return False
