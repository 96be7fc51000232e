"""What some problems add to a direct method: switches, chattering, a final time, decided values and levels."""
