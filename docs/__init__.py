"""Runs the examples in the manual and refreshes what is computed in it."""
