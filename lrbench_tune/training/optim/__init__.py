"""Builds optimizers by name, and converts between policies and torch schedulers."""
