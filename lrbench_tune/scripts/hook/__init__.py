"""Runs inside the user's script. This folder goes on its PYTHONPATH, so that Python imports sitecustomize.py.

The script may live in another environment, so these files need only Python 3.8, its standard library and torch.
"""
