"""The search. docs/search.md gives the method.

request.py    what is asked for; levers.py has the names that --vary takes
axes.py       what can vary, one entry each; shapes.py has the values of one
space.py      a point on those axes, and the recipe that it stands for
scores.py     the trials so far, on a log scale
model.py      what those imply about every other recipe and length
rule.py       which trials would do most for the final choice
state.py      a search's request and budget; it puts the above together, and has trials trained
split.py      how long the miniatures are, and how much of the budget they get
stages.py     the plan of a search: miniatures, then full runs
prediction.py the answer of a search that trains nothing in full
race.py       the plan of a search for a target
"""
