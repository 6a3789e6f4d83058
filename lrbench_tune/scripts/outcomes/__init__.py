"""Follows a run of a script to its end, and makes a record of it, with notes or a refusal."""
