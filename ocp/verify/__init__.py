"""Independent evidence: the cross-check and the audit."""
