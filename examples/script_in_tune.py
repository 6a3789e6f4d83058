"""An unedited script in plain Ray Tune, with Optuna's sampler, and a scheduler that stops a trial at the target."""

import sys
from pathlib import Path

from ray import tune
from ray.tune.search.optuna import OptunaSearch

import lrbench_tune as lt
import search_spaces

script = lt.Script([sys.executable, "train.py"], metric="val loss", steps=1500, directory=Path(__file__).parent)
space = search_spaces.modern(lr_range=(3e-3, 3e-2))
with lt.local_ray():  # or your own ray.init()
    analysis = tune.run(
        lt.trainable(script),
        search_alg=OptunaSearch(space.define_by_run, metric="val loss", mode="min", seed=0),
        scheduler=lt.LRBenchScheduler(target=2.2),
        num_samples=2,
        storage_path=str(Path("runs").absolute()),
        verbose=0,
    )
for entry in lt.rank(analysis, by="steps_to_target"):
    print("rank", entry.rank, entry.policy, entry.metrics.get("steps_to_target"))
