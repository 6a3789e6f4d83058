"""Records, rankings, run folders and the policy database. Needs neither torch nor Ray."""
