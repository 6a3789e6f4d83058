"""Tasks and the one training loop. Needs torch, but not Ray."""
