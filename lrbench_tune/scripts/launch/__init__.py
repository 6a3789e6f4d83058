"""Sets up a trial's folder, environment and processes, and cleans up after them."""
