"""Read the user's own files."""
