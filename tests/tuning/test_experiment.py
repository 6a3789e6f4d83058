import os
import time

import pytest
from ray import tune

from lrbench_tune.tuning.experiment import _KeepActors


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_a_worker_finishes_starting_though_trials_are_shorter_than_its_start(tmp_path, monkeypatch):
    class SlowToStartAgain(tune.Trainable):
        def setup(self, config):
            try:
                (tmp_path / "first").touch(exist_ok=False)
            except FileExistsError:
                time.sleep(4)

        def step(self):
            (tmp_path / f"{os.getpid()}.pid").touch()
            time.sleep(0.5 if len(list(tmp_path.glob("*.pid"))) < 2 else 0)
            return {"done": True}

        def reset_config(self, new_config):
            return True

    monkeypatch.setenv("TUNE_MAX_PENDING_TRIALS_PG", "2")
    options = {"max_concurrent_trials": 2, "reuse_actors": True, "storage_path": str(tmp_path), "verbose": 0}
    found = tune.run(SlowToStartAgain, num_samples=80, scheduler=_KeepActors(2), **options)
    assert len({trial.last_result["pid"] for trial in found.trials[:70]}) == 2
