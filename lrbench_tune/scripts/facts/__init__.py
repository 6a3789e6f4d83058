"""From the trace of a run to what the script is. `facts_of` in gathering.py puts the facts together; length.py,
groups.py and loss.py each work out one of them. Everything else only reads them."""
