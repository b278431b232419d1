"""Small matrix work on the CPU, by NumPy and SciPy on the memory of the tensors.

A call of torch costs more, and its factorisations and batched products wake its other threads
however little there is to share. Waking an idle core can take longer than a whole solve.

BLAS reads by columns, so these kernels hand it each matrix transposed, which needs no copy.
"""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from torch import Tensor

#: From this many multiplications OpenBLAS starts threads of its own, which would fight torch's.
WORK_LIMIT = 2**19
#: Its eigensolver starts them above this order.
LARGEST_EIGH = 25


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def untraced(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Hides `function` from `torch.compile`, which cannot follow it into NumPy and SciPy."""
    hidden = torch._disable_dynamo(function)

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        # Hiding imports the compiler, which takes seconds. Until then nothing is compiled.
        return (hidden if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return call


def suits(tensor: Tensor, reuse: int) -> bool:
    """Whether a product that uses each entry of `tensor` `reuse` times belongs here."""
    small = tensor.is_cpu and tensor.numel() * reuse < WORK_LIMIT
    # Other layouts work too, but BLAS copies them.
    return small and tensor.is_floating_point() and tensor.is_contiguous()


def suits_eigh(matrices: Tensor) -> bool:
    """Whether NumPy should decompose and multiply these square matrices, one by one."""
    return matrices.is_cpu and matrices.shape[-1] <= LARGEST_EIGH


@cache
def _routines(dtype: np.dtype) -> tuple[Any, ...]:
    return get_blas_funcs("gemm", dtype=dtype), *get_lapack_funcs(("potrf", "trtri"), dtype=dtype)


@untraced
def gram(rows: Tensor) -> list[list[float]]:
    """All dot products of `rows`."""
    columns = rows.numpy().T
    gemm, _, _ = _routines(columns.dtype)
    return gemm(1.0, columns, columns, trans_a=True).tolist()


@untraced
def cholesky_qr(a: Tensor) -> Tensor:
    """The Q factor of one well-conditioned matrix."""
    q = torch.empty_like(a)
    given, result = a.numpy().T, q.numpy().T
    gemm, potrf, trtri = _routines(given.dtype)
    factor, _ = potrf(gemm(1.0, given, given, trans_b=True))
    inverse, _ = trtri(factor)
    # Where BLAS could work in place, the assignment costs nothing.
    result[...] = gemm(1.0, inverse, given, trans_a=True, c=result, overwrite_c=True)
    return q


@untraced
@np.errstate(all="ignore")
def project_(x: Tensor, v: Tensor, symmetric: bool) -> Tensor:
    """Subtracts x·sym(xᵀv), or x·xᵀv, from `v` or from each matrix of a stack."""
    frame, vectors = x.numpy().T, v.numpy()
    gemm, _, _ = _routines(frame.dtype)
    for vector in (vectors.T,) if vectors.ndim == 2 else vectors.swapaxes(1, 2):
        half = gemm(-0.5, vector, frame, trans_b=True)
        normal = half + (half.T if symmetric else half)
        vector[...] = gemm(1.0, normal, frame, 1.0, vector, overwrite_c=True)
    return v
