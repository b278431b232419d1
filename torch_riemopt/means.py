"""The Karcher mean of symmetric positive definite matrices."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from . import _validate
from ._matrix import sym

_PATIENCE = 15


def karcher_mean(
    matrices: Any, weights: Any = None, *, tol: float | None = None, max_iter: int = 200
) -> Tensor:
    """The point of least squared affine-invariant distance: (..., m, n, n) to (..., n, n).

    Iannazzo and Porcelli, "The Riemannian Barzilai-Borwein method with nonmonotone line search and
    the matrix geometric mean computation", section 5. Each mean of a batch takes its own steps.
    It warns if it did not converge, and is not differentiable.

    Args:
        matrices: a tensor, array or list.
        weights: (..., m), non-negative; they are scaled to sum to 1.
        tol: the residual ‖Σ wₖ log(X^(-1/2) Aₖ X^(-1/2))‖ to reach, which bounds the distance to
            the true mean. By default 1e-8 in float64 and 1e-5 in float32, or the rounding error of
            the residual if that is larger.
    """
    matrices = _validate.real_tensor("matrices", matrices)
    _validate.positive_or_none("tol", tol)
    _validate.count("max_iter", max_iter)
    with torch.autocast(matrices.device.type, enabled=False):
        factors = _checked_factors(matrices)
        weights = _checked_weights(weights, factors)
        target = tol or (1e-8 if matrices.dtype == torch.float64 else 1e-5)
        iterates = karcher_iterates(factors, weights, target)
        root, residual, noise = next(iterates)
        idle = 0
        for _ in range(max_iter):
            if (residual <= target).all() or idle > _PATIENCE:
                break
            new_root, new_residual, noise = next(iterates)
            better = new_residual < residual
            idle = 0 if (better & (residual > target)).any() else idle + 1
            root, residual = torch.where(better, new_root, root), torch.fmin(new_residual, residual)
        if not (residual <= (target if tol else noise.clamp_min(target))).all():
            warnings.warn(
                f"karcher_mean did not converge: the residual is {float(residual.max()):.1e}, "
                f"above {target:.1e}. Raise max_iter or tol, or regularise the matrices.",
                RuntimeWarning,
                stacklevel=2,
            )
        return sym(root @ root.mT).to(matrices.dtype)


def karcher_iterates(
    factors: Tensor, weights: Tensor, target: float
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """For the matrices CCᵀ with C in `factors`: each iterate's root, residual and its rounding.

    An iterate is X = GGᵀ, and everything is seen in the frame G⁻¹. There the metric is Frobenius
    and parallel transport is the identity. The scalars have shape (..., 1, 1).
    """
    eps = torch.finfo(factors.dtype).eps
    # Scaling the terms to equal determinants gives the start the determinant of the mean.
    sizes = factors.diagonal(dim1=-2, dim2=-1).log().mean(-1)[..., None, None]
    scaled = factors * ((weights * sizes).sum(-3, keepdim=True) - sizes).exp()
    root = torch.linalg.cholesky((weights * (scaled @ scaled.mT)).sum(-3))
    whitened = torch.linalg.solve_triangular(root.unsqueeze(-3), factors, upper=False)
    by_svd, previous = False, None
    while True:
        if not by_svd:
            values, vectors = torch.linalg.eigh(whitened @ whitened.mT)
            # Squaring the factors is faster, but squares their condition number too.
            by_svd = not (eps * values[..., -1] < 0.1 * target * values[..., 0]).all()
            logs = values.log()
        if by_svd:
            vectors, values, _ = torch.linalg.svd(whitened)
            logs = 2 * values.log()
        logs = logs.unsqueeze(-2)
        descent = ((vectors * (weights * logs)) @ vectors.mT).sum(-3)
        spread = (logs.amax(-1, keepdim=True) - logs.amin(-1, keepdim=True)).clamp_min(eps) / 2
        noise = 10 * eps * factors.shape[-1] * (weights * spread.exp()).sum(-3)
        yield root, torch.linalg.matrix_norm(descent, keepdim=True), noise

        # The Hessian's eigenvalues lie between 1 and this bound, so every true step does too.
        bound = (weights * spread / spread.tanh()).sum(-3)
        if previous is None:
            step = 2 / (1 + bound)
        else:
            s, y = previous[0], previous[1] - descent
            step = (s * s).sum((-2, -1), keepdim=True) / (s * y).sum((-2, -1), keepdim=True)
            step = torch.fmax(step, 1 / bound).clamp_max(1)
        previous = step * descent, descent
        values, vectors = torch.linalg.eigh(previous[0])
        half = (values / 2).exp().unsqueeze(-2)
        root = root @ (vectors * half) @ vectors.mT
        whitened = ((vectors / half) @ vectors.mT).unsqueeze(-3) @ whitened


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
    weights = (
        factors.new_ones(shape) if weights is None else _validate.real_tensor("weights", weights)
    )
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
