"""Single shooting: only the controls are variables. It serves the search, and finishes large models."""
