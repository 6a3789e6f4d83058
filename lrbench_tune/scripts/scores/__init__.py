"""Finds a script's score among the numbers that it prints, writes or logs.

A *source* turns the script's output into *sightings*, each one labelled number: lines.py and tables.py read printed
text, files.py the files that it writes, and logged.py what it hands to a library. board.py gathers the sightings of one
label from one source into a *series*, and choice.py says which series is the score.

To add a source:

- For a logging library, add a row to `Loggers.actions` in hook/_lrbench_loggers.py, whose method hands the values to
  `_log`. logged.py reads them from there.
- For a format of text file, add its suffix to hook/_lrbench_texts.py, and parse it in files.py.
- For anything else, have the hook write an event with `TraceWriter.note`, and list its first key in `_OUTPUTS` in
  trace.py. Then write a class with the one method of `Source`, in series.py, and add it to `_sources` in board.py.
  `Logged` is a short example.
"""
