"""Many solves at once: strategies, scans and reproductions of papers."""
