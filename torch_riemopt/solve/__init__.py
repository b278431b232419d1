"""Running an optimizer to its end."""

from .minimize import Record, Result, minimize

__all__ = ["Record", "Result", "minimize"]
