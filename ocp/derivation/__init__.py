"""Pontryagin's conditions, the control laws that follow from them, and their typesetting."""
