"""Batches: their forms, and where they come from."""
