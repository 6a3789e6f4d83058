"""The plug-ins in plain Ray Tune: a space, the trainable, the trial scheduler and the ranking."""

from pathlib import Path

from ray import tune

import lrbench_tune as lt
import search_spaces

with lt.local_ray():  # or your own ray.init()
    analysis = tune.run(
        lt.trainable(lt.load_task("digits")),
        config=search_spaces.cyclic(lr_range=(1e-3, 1e-1)),
        scheduler=lt.LRBenchScheduler(target=0.97),
        num_samples=8,
        reuse_actors=True,
        storage_path=str(Path("runs").absolute()),
        verbose=0,
    )
for entry in lt.rank(analysis, by="accuracy", top=3):
    print("rank", entry.rank, entry.policy, f"{entry.metrics['accuracy']:.3f}")
