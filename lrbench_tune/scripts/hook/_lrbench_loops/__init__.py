"""Measuring the length of a run in its first updates, from the loops that are running.

gauge.py decides when to count, and dry_run.py counts, on top of statements.py and expressions.py. They read the
script's syntax by source.py and effects.py, and its variables by values.py and memory.py. positions.py says how far
each loop has come, skipping.py skips ahead in a long one, and frameworks.py counts for those that a framework runs.
"""
