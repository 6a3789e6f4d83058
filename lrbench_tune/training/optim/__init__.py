"""Optimizers by name, and policies as torch schedulers."""
