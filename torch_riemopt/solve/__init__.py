"""Running an optimizer to its end."""

from .batch import BatchResult, minimize_batch
from .minimize import Record, Result, minimize

__all__ = ["BatchResult", "Record", "Result", "minimize", "minimize_batch"]
