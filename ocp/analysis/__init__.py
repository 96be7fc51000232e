"""Reproduction numbers, equilibria and stability."""
