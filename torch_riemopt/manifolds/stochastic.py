"""Doubly stochastic matrices with positive entries, under the Fisher metric Σ UV/X."""

import math

import torch
from torch import Tensor

from ..common.matrix import eye_like, sym
from .base import MatrixManifold


def smallest_entry(x: Tensor) -> float:
    """The floor on entries, which keeps the metric finite."""
    return torch.finfo(x.dtype).eps ** 2


def offsets(x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The matrix aᵢ + bⱼ whose product with `x` has the given row and column sums."""
    n = x.shape[-1]
    # 1/n fixes the constant that a and b can trade; the ridge serves matrices near a permutation.
    system = (1 + 16 * torch.finfo(x.dtype).eps) * eye_like(x) - x.mT @ x + 1 / n
    lu, pivots, _ = torch.linalg.lu_factor_ex(system)
    b = torch.linalg.lu_solve(lu, pivots, columns.mT - x.mT @ rows)
    return rows - x @ b + b.mT


def drop_margins(x: Tensor, u: Tensor) -> Tensor:
    """The nearest matrix to `u`, in the metric at `x`, whose rows and columns sum to zero."""
    return u - x * offsets(x, u.sum(-1, keepdim=True), u.sum(-2, keepdim=True))


def margin_error(x: Tensor) -> Tensor:
    return torch.maximum((x.sum(-1) - 1).abs().amax(-1), (x.sum(-2) - 1).abs().amax(-1))


def balance(x: Tensor) -> Tensor:
    """One round of scaling rows and columns towards sums of 1.

    Sinkhorn's sweeps are safe from anywhere but crawl near a permutation, so a Newton step follows.
    """
    for _ in range(4):
        x = x / x.sum(-2, keepdim=True)
        x = x / x.sum(-1, keepdim=True)
    change = offsets(x, 1 - x.sum(-1, keepdim=True), 1 - x.sum(-2, keepdim=True))
    reach = change.abs().amax((-2, -1), keepdim=True).clamp_min(1)
    return (x * (change / reach).exp()).clamp_min(smallest_entry(x))


def tilt(x: Tensor, exponent: Tensor) -> Tensor:
    """x∘exp(exponent), up to row scalings that prevent overflow."""
    return (x.log() + exponent).softmax(-1).clamp_min(smallest_entry(x))


def stochastic_violation(x: Tensor, symmetric: bool) -> tuple[float, str]:
    if not x.min() > 0:
        return math.inf, f"entries must be positive, and the smallest is {float(x.min()):.3g}"
    margin = float(margin_error(x).max())
    asymmetry = float((x - x.mT).abs().max()) if symmetric else 0.0
    if asymmetry > margin:
        return asymmetry, f"max |X - Xᵀ| is {asymmetry:.3g}"
    return margin, f"a row or column sum differs from 1 by {margin:.3g}"


class SymmetricDoublyStochastic(MatrixManifold):
    """Symmetric matrices (..., n, n) of positive entries whose rows sum to 1."""

    name = "SymmetricDoublyStochastic"

    def projx(self, x: Tensor) -> Tensor:
        """The Sinkhorn scaling of the symmetric part of |x|."""
        return self._scale(sym(x.abs()).clamp_min(smallest_entry(x)))

    def _scale(self, x: Tensor) -> Tensor:
        for _ in range(100):
            x = balance(x)
            if margin_error(x).max() <= 16 * torch.finfo(x.dtype).eps:
                break
        return sym(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return sym(drop_margins(x, sym(u)))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, x * u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._scale(tilt(x, u / x))

    def _lower(self, x: Tensor, v: Tensor) -> Tensor:
        return v / x

    def _shape_fault(self, shape: tuple[int, ...]) -> str | None:
        return None if shape[-2] == shape[-1] else "square matrices"

    def _violation(self, x: Tensor) -> tuple[float, str]:
        return stochastic_violation(x, symmetric=True)
