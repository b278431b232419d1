"""The few operations in which tensors and NumPy arrays differ, for code that serves both."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._matrix import cholesky_or_nan

#: A tensor or a NumPy array.
Array = Any


def library(a: Array) -> Any:
    """torch or NumPy, for the functions that both name alike."""
    return torch if isinstance(a, Tensor) else np


def as_tensor(a: Array) -> Tensor:
    return a if isinstance(a, Tensor) else torch.from_numpy(a)


def cast(a: Array, dtype: Any) -> Array:
    return a.to(dtype) if isinstance(a, Tensor) else a.astype(dtype, copy=False)


def contiguous(a: Array) -> Array:
    return a.contiguous() if isinstance(a, Tensor) else np.ascontiguousarray(a)


def at_least(a: Array, bound: float) -> Array:
    # NumPy's `clip` costs several times its `maximum`.
    return a.clamp_min(bound) if isinstance(a, Tensor) else np.maximum(a, bound)


def transposed(a: Array) -> Array:
    return a.swapaxes(-1, -2)


def symmetric_part(a: Array) -> Array:
    return (a + transposed(a)) * 0.5


def diagonal(a: Array) -> Array:
    return a.diagonal(0, -2, -1)


# Over a stack (..., m, n, n), torch is fastest with one tall product. NumPy takes the matrices one
# by one, because a tall product would start its threads.


def each_times(stack: Array, matrix: Array) -> Array:
    """AₖB for each k."""
    if isinstance(stack, Tensor):
        return (stack.flatten(-3, -2) @ matrix).view_as(stack)
    return stack @ matrix[..., None, :, :]


def sum_of_products(left: Array, right: Array) -> Array:
    """Σₖ AₖᵀBₖ."""
    if isinstance(left, Tensor):
        return left.flatten(-3, -2).mT @ right.flatten(-3, -2)
    return (transposed(left) @ right).sum(-3)


def cholesky(a: Array) -> Array:
    """The lower factor of each matrix, or NaN where there is none."""
    if isinstance(a, Tensor):
        return cholesky_or_nan(a)
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        # NumPy does not tell which matrix failed.
        return cholesky_or_nan(torch.from_numpy(a)).numpy()


def solve_lower(lower: Array, b: Array) -> Array:
    if isinstance(lower, Tensor):
        return torch.linalg.solve_triangular(lower, b, upper=False)
    # NumPy has no triangular solver, but it inverts an upper triangle without pivoting.
    return transposed(np.linalg.inv(transposed(lower))) @ b
