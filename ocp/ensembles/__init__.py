"""Many simulations at once, with the members along the last axis of every array."""
