"""The search. docs/search.md gives the method.

model.py says what the trials so far imply, with peak.py for the best rate. stages.py, or for a target race.py, decides
from that what to train next, and state.py has it trained within the budget. numbers.py holds every constant.
"""
