"""Ready-made Tune search spaces of learning-rate policies."""

from search_spaces.families import composite, cyclic, decaying, everything, fixed, modern

__all__ = ["composite", "cyclic", "decaying", "everything", "fixed", "modern"]
