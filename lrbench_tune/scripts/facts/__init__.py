"""Works out the facts about a script from the trace of a run. Everything else only reads them.

`facts_of` in gathering.py puts them together; length.py, groups.py and loss.py each work out one of them.
"""
