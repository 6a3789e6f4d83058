"""The rates that a run of a script is meant to have, and the check of those that it had."""
