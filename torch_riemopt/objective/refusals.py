"""Tells a trial point that the loss refuses from a bug in the closure."""

import math
from collections.abc import Callable

import torch

from .iterate import Iterate

#: Parts of the RuntimeErrors by which torch refuses a value.
_INVALID_VALUES = ("should be between 0 and 1", "probability tensor", "std >= 0", "torch.linalg.")
#: So many refusals, with no iteration free of them, are more than overshooting.
_MOST = 60


def is_refusal(error: Exception) -> bool:
    if isinstance(
        error, ValueError | OverflowError | FloatingPointError | torch.linalg.LinAlgError
    ):
        return True
    return isinstance(error, RuntimeError) and any(words in str(error) for words in _INVALID_VALUES)


class Refusals:
    """An error rejects its trial only while the closure works at the last accepted point."""

    def __init__(self) -> None:
        self._accepted: Iterate | None = None
        self._error: Exception | None = None
        self._count = 0

    def begin_iteration(self, here: Iterate) -> None:
        self._count = self._count if self._error else 0
        self._accepted, self._error = here, None

    def note(self, error: Exception, evaluate: Callable[[Iterate], float]) -> None:
        """`evaluate` gives the loss afresh, or NaN."""
        first, self._error = self._error is None, error
        self._count += 1
        if self._count > _MOST or (
            first and self._accepted and math.isnan(evaluate(self._accepted))
        ):
            raise error

    def raise_if_any(self) -> None:
        """After a failed search, the closure's own error is the best explanation."""
        if self._error is not None:
            raise self._error
