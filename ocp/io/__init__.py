"""Plots, tables, formulas and files."""
