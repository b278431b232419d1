"""Many separate problems at once."""

from .api import BatchResult, minimize_batch

__all__ = ["BatchResult", "minimize_batch"]
