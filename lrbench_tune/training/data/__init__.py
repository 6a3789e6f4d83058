"""Turns the user's data into batches, and handles batches of any structure."""
