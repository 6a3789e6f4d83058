"""Finding a script's score. Each source turns what the script puts out into sightings: lines.py and tables.py its
text, files.py what it writes, and logged.py what it hands to a library. board.py gathers them into series, and
choice.py says which series is the score."""
