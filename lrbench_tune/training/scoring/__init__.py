"""From a batch to its loss, and from a data set to its metrics."""
