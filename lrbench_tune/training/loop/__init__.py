"""The one training loop. Start at trainer.py."""
