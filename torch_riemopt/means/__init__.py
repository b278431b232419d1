"""Means of positive definite matrices."""

from .mean import karcher_mean

__all__ = ["karcher_mean"]
