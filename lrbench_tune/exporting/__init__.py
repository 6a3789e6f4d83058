"""A winner as one file that needs only torch. file.py puts it together from formulas.py and optimizers.py, which both
read this package's own source, and settings.py gives a framework's flags for the same rates."""
