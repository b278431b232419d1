"""Constraints on the weights of modules."""

from .project import orthogonal, positive_definite

__all__ = ["orthogonal", "positive_definite"]
