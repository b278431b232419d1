"""The Karcher mean of symmetric positive definite matrices."""

import sys
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _host, _validate
from ._arrays import Array, as_tensor, cholesky, diagonal, library, symmetric_part, transposed
from ._karcher import barzilai_borwein


def karcher_mean(
    matrices: Any, weights: Any = None, *, tol: float | None = None, max_iter: int = 200
) -> Tensor:
    """The point of least squared affine-invariant distance: (..., m, n, n) to (..., n, n).

    Iannazzo and Porcelli, "The Riemannian Barzilai-Borwein method with nonmonotone line search and
    the matrix geometric mean computation", section 5. While the steps are short, the gradient is
    updated to first order, which saves most of the eigendecompositions. Each mean of a batch takes
    its own steps. It warns if it did not converge, and is not differentiable.

    Args:
        matrices: a tensor, array or list.
        weights: (..., m), non-negative; they are scaled to sum to 1.
        tol: the residual ‖Σ wₖ log(X^(-1/2) Aₖ X^(-1/2))‖ to reach, which bounds the distance to
            the true mean. By default 1e-8 in float64 and 1e-5 in float32, or the rounding error of
            the residual if that is larger.
        max_iter: the most times that the gradient is computed afresh after the first.
    """
    matrices = _validate.real_tensor("matrices", matrices)
    _validate.positive_or_none("tol", tol)
    _validate.count("max_iter", max_iter)
    if matrices.ndim < 3 or matrices.shape[-1] != matrices.shape[-2] or matrices.numel() == 0:
        raise ValueError(
            f"matrices must be non-empty with shape (..., m, n, n), got {tuple(matrices.shape)}."
        )
    target = tol or (1e-8 if matrices.dtype == torch.float64 else 1e-5)
    data = matrices.double()
    with torch.autocast(matrices.device.type, enabled=False):
        mean, residual, noise = _solve(data, _checked_weights(weights, data), target, max_iter)
    if not (residual <= (target if tol else noise.clamp_min(target))).all():
        warnings.warn(
            f"karcher_mean did not converge: the residual is {float(residual.max()):.1e}, "
            f"above {target:.1e}. Raise max_iter or tol, or regularise the matrices.",
            RuntimeWarning,
            stacklevel=2,
        )
    return mean.to(matrices.dtype)


@_host.untraced
@np.errstate(all="ignore")
def _solve(matrices: Array, weights: Array, target: float, max_iter: int) -> list[Tensor]:
    """The mean, its residual, and the rounding error of that."""
    if _host.suits_eigh(matrices):
        matrices, weights = matrices.numpy(force=True), weights.numpy(force=True)
    root, *accuracy = barzilai_borwein(_checked_factors(matrices), weights, target, max_iter)
    return [as_tensor(each) for each in (symmetric_part(root @ transposed(root)), *accuracy)]


def _checked_factors(matrices: Array) -> Array:
    """The Cholesky factors."""
    xp = library(matrices)

    def require(sound: Array, reason: str) -> None:
        if not sound.all():
            index = ", ".join(map(str, xp.argwhere(~sound)[0].tolist()))
            raise ValueError(f"matrices[{index}] {reason}")

    size = xp.amax(abs(matrices), (-2, -1))
    require(xp.isfinite(size), "holds NaN or infinite values. Drop it, or mend its source.")
    require(
        xp.amax(abs(matrices - transposed(matrices)), (-2, -1)) <= 1e-5 * size,
        "is not symmetric. If that is rounding, pass (A + A.mT) / 2.",
    )
    factors = cholesky(symmetric_part(matrices))
    # Rounding can leave a singular matrix with pivots that are positive but tiny.
    pivots = diagonal(factors) ** 2 / diagonal(matrices)
    require(
        xp.amin(pivots, -1) >= 16 * matrices.shape[-1] * sys.float_info.epsilon,
        "is singular or not positive definite. Regularise it by adding a small multiple of the "
        "identity, or with torch_riemopt.linalg.clamp_eigenvalues.",
    )
    return factors


def _checked_weights(weights: Any, matrices: Tensor) -> Tensor:
    """Weights of shape (..., m, 1, 1) that sum to 1."""
    shape = matrices.shape[:-2]
    if weights is None:
        return matrices.new_full((*shape, 1, 1), 1 / shape[-1])
    weights = _validate.real_tensor("weights", weights)
    fits = all(a in (1, b) for a, b in zip(weights.shape[::-1], shape[::-1], strict=False))
    if weights.shape[-1:] != shape[-1:] or not fits:
        raise ValueError(
            f"weights must have one entry for each matrix, in a shape that broadcasts to "
            f"{tuple(shape)}; got {tuple(weights.shape)}."
        )
    weights = weights.to(matrices)
    total = weights.sum(-1, keepdim=True)
    if not ((weights >= 0).all() and (total > 0).all() and total.isfinite().all()):
        raise ValueError("weights must be finite and non-negative, with a positive sum.")
    return (weights / total)[..., None, None]
