"""Holds the training loop that every trial of a Task runs. Start at trainer.py."""
