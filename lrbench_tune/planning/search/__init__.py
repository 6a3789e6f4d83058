"""The search. docs/search.md gives the method.

Start at stages.py, which decides what to train next; for a target, race.py does. Both find rates by climbing.py.
model.py says what the trials so far imply, with peak.py for the best rate. split.py divides the budget, and state.py
has candidates trained within it. numbers.py holds the constants.
"""
