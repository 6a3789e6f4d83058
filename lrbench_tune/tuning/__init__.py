"""The Ray Tune plug-ins: trainable, trial scheduler, searcher, spaces and cluster."""
