"""Finds out what a user's model, batches and loss mean, by trying them on a spare model. Start at detection.py."""
