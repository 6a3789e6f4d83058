"""A trial's folder, environment and processes."""
