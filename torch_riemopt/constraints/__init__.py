"""Constraints on the weights of modules, and what keeps them under any optimizer."""

from .hooks import riemannian
from .project import constrain, orthogonal, positive_definite, unit_norm

__all__ = ["constrain", "orthogonal", "positive_definite", "riemannian", "unit_norm"]
