"""Defines Task and TrainingFunction, and trains their trials. Needs torch, but not Ray."""
