"""Counts how many optimizer updates a script will make, while it is still in its first few.

At an update, the hook looks at the script's call stack and parses the source of the functions on it. A small
interpreter then goes through the rest of their loops without training, and counts the optimizer steps that it meets.
That is a *dry run*. It reads the script's variables and never changes them. A value that only training would show, such
as a loss, is *unknown*. If one can end the run early, the count is only an upper bound, and is *in doubt*. Each count
goes into the trace, from which facts/length.py decides whether the length is known.

Read the files in this order:

- gauge.py decides when to count, starts each dry run, and reports its count.
- frameworks.py reads a framework's own counters, where one runs the training loop.
- effects.py finds the statements that can update, jump, or assign something that a loop reads. The rest are ignored.
- expressions.py, statements.py and dry_run.py are the interpreter. Each one's class extends that of the one before.
- source.py and values.py read the script's syntax and its objects, and memory.py holds what a dry run assigns.
- positions.py knows how far each running `for` loop has come, and skipping.py skips ahead in a long one.
"""
