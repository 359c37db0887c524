"""Moved."""

from .._core.frame import Frame

__all__ = ["Frame"]
