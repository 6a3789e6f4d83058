"""The jobs users ask for. Each is a plan of trials, run as one Tune experiment."""
