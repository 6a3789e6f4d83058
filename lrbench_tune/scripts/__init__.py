"""Tunes an unedited training script, by running its command with a hook inside that sets the rates."""
