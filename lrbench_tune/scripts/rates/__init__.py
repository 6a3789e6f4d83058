"""Works out the rates that a run of a script is meant to have, and checks those that it had."""
