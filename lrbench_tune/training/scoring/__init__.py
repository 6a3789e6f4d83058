"""Computes the loss of a batch, and the metrics of a data set."""
