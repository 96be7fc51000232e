"""Open a saved fit. The pickles of earlier releases name `decode` in this module."""

from __future__ import annotations

from ocp.fitting.result import decode

__all__ = ["decode"]
