"""Differentiable functions of symmetric or Hermitian matrices, batched over leading dimensions.

Gradients use divided differences of the eigenvalues (the Daleckii-Krein formula), so they stay
right at repeated eigenvalues. Only the symmetric part of an argument is read.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .common.matrix import sym

__all__ = ["clamp_eigenvalues", "expm", "inv_sqrtm", "logm", "spd_distance", "sqrtm"]

# (f(high) - f(low)) / (high - low), written so that it does not cancel when high is near low.
_Slope = Callable[[Tensor, Tensor], Tensor]


class _FirstOrderOnly(torch.autograd.Function):
    """Ties a gradient to the matrix, so that differentiating it fails instead of giving zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, matrix: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        raise NotImplementedError(
            "torch_riemopt.linalg has no second derivatives; take finite differences of gradients."
        )


class _Spectral(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, function: Callable[[Tensor], Tensor], slope: _Slope
    ) -> Tensor:
        values, vectors = torch.linalg.eigh(matrix)
        ctx.save_for_backward(matrix, values, vectors)
        ctx.slope = slope
        return (vectors * function(values).unsqueeze(-2)) @ vectors.mH

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        matrix, values, vectors = ctx.saved_tensors
        rows, columns = values.unsqueeze(-1), values.unsqueeze(-2)
        slopes = ctx.slope(torch.minimum(rows, columns), torch.maximum(rows, columns))
        with torch.autocast(matrix.device.type, enabled=False):
            gradient = vectors @ (slopes * (vectors.mH @ grads[0] @ vectors)) @ vectors.mH
        if torch.is_grad_enabled():
            gradient = _FirstOrderOnly.apply(gradient, matrix)
        return gradient, None, None


def _symmetric_part(x: Tensor) -> Tensor:
    if x.ndim < 2 or x.shape[-1] != x.shape[-2] or not (x.is_floating_point() or x.is_complex()):
        raise ValueError(
            "Expected floating-point or complex matrices of shape (..., n, n), "
            f"got {x.dtype} of shape {tuple(x.shape)}."
        )
    return sym(x.to(torch.promote_types(x.dtype, torch.float32)))


def _spectral(x: Tensor, function: Callable[[Tensor], Tensor], slope: _Slope) -> Tensor:
    with torch.autocast(x.device.type, enabled=False):
        return sym(_Spectral.apply(_symmetric_part(x), function, slope))


def logm(x: Tensor) -> Tensor:
    """The logarithm of positive definite matrices; not finite for other matrices."""

    def slope(low: Tensor, high: Tensor) -> Tensor:
        gap = high - low
        return torch.where(gap > 0, torch.log1p(gap / low) / gap, 1 / low)

    return _spectral(x, torch.log, slope)


def expm(x: Tensor) -> Tensor:
    """The exponential of symmetric matrices."""

    def slope(low: Tensor, high: Tensor) -> Tensor:
        gap = high - low
        return high.exp() * torch.where(gap > 0, -torch.expm1(-gap) / gap, 1.0)

    return _spectral(x, torch.exp, slope)


def sqrtm(x: Tensor) -> Tensor:
    """The square root of positive definite matrices; NaN where an eigenvalue is negative."""
    return _spectral(x, torch.sqrt, lambda low, high: 1 / (low.sqrt() + high.sqrt()))


def inv_sqrtm(x: Tensor) -> Tensor:
    """The inverse square root of positive definite matrices; not finite for other matrices."""
    return _spectral(
        x, torch.rsqrt, lambda low, high: -low.rsqrt() * high.rsqrt() / (low.sqrt() + high.sqrt())
    )


def clamp_eigenvalues(x: Tensor, min: float | None = None, max: float | None = None) -> Tensor:
    """The nearest symmetric matrices whose eigenvalues lie between `min` and `max`."""
    if min is None and max is None:
        raise ValueError("Give min, max or both.")
    if min is not None and max is not None and min > max:
        raise ValueError(f"min must not exceed max, got min={min} and max={max}.")

    def clamp(values: Tensor) -> Tensor:
        return values.clamp(min, max)

    def slope(low: Tensor, high: Tensor) -> Tensor:
        gap = high - low
        return torch.where(gap > 0, (clamp(high) - clamp(low)) / gap, clamp(low) == low)

    return _spectral(x, clamp, slope)


def spd_distance(x: Tensor, y: Tensor) -> Tensor:
    """The affine-invariant distance ‖log(x^(-1/2) y x^(-1/2))‖, broadcasting `x` against `y`.

    Its gradient is zero where `x` equals `y`, so the squared distance is smooth there. Raises
    `torch.linalg.LinAlgError` if a matrix is not positive definite.
    """
    x, y = _symmetric_part(x), _symmetric_part(y)
    dtype = torch.promote_types(x.dtype, y.dtype)
    # The quotient of the factors has the square root of the condition number of x⁻¹y.
    quotient = torch.linalg.solve_triangular(
        torch.linalg.cholesky(x.to(dtype)), torch.linalg.cholesky(y.to(dtype)), upper=False
    )
    return 2 * torch.linalg.vector_norm(torch.linalg.svdvals(quotient).log(), dim=-1)
