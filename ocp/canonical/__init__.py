"""The one form of a problem that every method and check reads, and the transforms on it."""
