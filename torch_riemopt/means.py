"""The Karcher mean of symmetric positive definite matrices."""

import warnings
from typing import Any

import torch
from torch import Tensor

from . import _validate
from ._karcher import barzilai_borwein
from ._matrix import sym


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
    with torch.autocast(matrices.device.type, enabled=False):
        target = tol or (1e-8 if matrices.dtype == torch.float64 else 1e-5)
        # This makes small operations cheaper. The mean is formed outside, so autograd can use it.
        with torch.inference_mode():
            factors = _checked_factors(matrices)
            weights = _checked_weights(weights, factors)
            root, residual, noise = barzilai_borwein(factors, weights, target, max_iter)
        if not (residual <= (target if tol else noise.clamp_min(target))).all():
            warnings.warn(
                f"karcher_mean did not converge: the residual is {float(residual.max()):.1e}, "
                f"above {target:.1e}. Raise max_iter or tol, or regularise the matrices.",
                RuntimeWarning,
                stacklevel=2,
            )
        return sym(root @ root.mT).to(matrices.dtype)


def _checked_factors(matrices: Tensor) -> Tensor:
    """The float64 Cholesky factors."""
    if matrices.ndim < 3 or matrices.shape[-1] != matrices.shape[-2] or matrices.numel() == 0:
        raise ValueError(
            f"matrices must be non-empty with shape (..., m, n, n), got {tuple(matrices.shape)}."
        )

    def refuse(faulty: Tensor, reason: str) -> None:
        if faulty.any():
            index = ", ".join(map(str, faulty.nonzero()[0].tolist()))
            raise ValueError(f"matrices[{index}] {reason}")

    size = matrices.abs().amax((-2, -1))
    refuse(~size.isfinite(), "holds NaN or infinite values. Drop it, or mend its source.")
    refuse(
        (matrices - matrices.mT).abs().amax((-2, -1)) > 1e-5 * size,
        "is not symmetric. If that is rounding, pass (A + A.mT) / 2.",
    )
    matrices = sym(matrices.double())
    factors, info = torch.linalg.cholesky_ex(matrices)
    # Rounding can leave a singular matrix with pivots that are positive but tiny.
    pivots = factors.diagonal(dim1=-2, dim2=-1).square() / matrices.diagonal(dim1=-2, dim2=-1)
    refuse(
        (info != 0) | (pivots.amin(-1) < 16 * matrices.shape[-1] * torch.finfo(torch.float64).eps),
        "is singular or not positive definite. Regularise it by adding a small multiple of the "
        "identity, or with torch_riemopt.linalg.clamp_eigenvalues.",
    )
    return factors


def _checked_weights(weights: Any, factors: Tensor) -> Tensor:
    """Weights of shape (..., m, 1, 1) that sum to 1."""
    shape = factors.shape[:-2]
    if weights is None:
        return factors.new_full((*shape, 1, 1), 1 / shape[-1])
    weights = _validate.real_tensor("weights", weights)
    fits = all(a in (1, b) for a, b in zip(weights.shape[::-1], shape[::-1], strict=False))
    if weights.shape[-1:] != shape[-1:] or not fits:
        raise ValueError(
            f"weights must have one entry for each matrix, in a shape that broadcasts to "
            f"{tuple(shape)}; got {tuple(weights.shape)}."
        )
    weights = weights.to(factors)
    total = weights.sum(-1, keepdim=True)
    if not ((weights >= 0).all() and (total > 0).all() and total.isfinite().all()):
        raise ValueError("weights must be finite and non-negative, with a positive sum.")
    return (weights / total)[..., None, None]
