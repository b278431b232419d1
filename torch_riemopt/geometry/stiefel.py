"""Matrices with orthonormal columns, real or complex, under the Frobenius metric."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._matrix import eye_like, q_factor, sym
from ..manifolds.orthonormal import SpecialOrthogonal, orthonormal_violation
from .base import Geometry, Point


def _cholesky_qr(a: Tensor) -> Tensor:
    factor, _ = torch.linalg.cholesky_ex(a.mH @ a)
    return torch.linalg.solve_triangular(factor.mH, a, upper=True, left=False)


def _lu_without_pivots(a: Tensor) -> tuple[Tensor, Tensor]:
    a = a.clone()
    for k in range(1, a.shape[-1]):
        a[..., k:, k - 1] /= a[..., k - 1 : k, k - 1]
        a[..., k:, k:] -= a[..., k:, k - 1 : k] * a[..., k - 1 : k, k:]
    return a.tril(-1) + eye_like(a), a.triu()


@dataclass(frozen=True)
class Stiefel(Geometry):
    def violation(self, p: Point) -> tuple[float, str]:
        return orthonormal_violation(p.x)

    def tangent(self, p: Point, v: Tensor) -> Tensor:
        overlap = p.x.mH @ v
        return torch.sub(v, p.x @ (overlap + overlap.mH), alpha=0.5)

    def retract(self, p: Point, v: Tensor, length: float) -> Tensor:
        # Cholesky QR is the fastest, but loses orthogonality by eps·cond(x + v)². That is at most
        # eps·(1 + ‖v‖²) if v is tangent, which a magnified rounding error need not be.
        if length > 0.5:
            v = self.tangent(p, v)
        if length <= 2:
            return _cholesky_qr(p.x + v)
        if length * length * torch.finfo(v.dtype).eps <= 1e-4:
            return _cholesky_qr(_cholesky_qr(p.x + v))
        return q_factor(p.x + v)

    def log(self, p: Point, q: Point) -> Tensor:
        """The inverse of the QR retraction; NaN where `q` is beyond its reach."""
        # Find the triangular r with sym(xᴴy r) = I. With xᴴy = l u, the matrix t = u r l⁻ᴴ is
        # triangular too, and sym(t) = l⁻¹l⁻ᴴ determines it.
        lower, upper = _lu_without_pivots(p.x.mH @ q.x)
        inverse = torch.linalg.solve_triangular(lower, eye_like(lower), upper=False)
        target = inverse @ inverse.mH
        pivots = upper.diagonal(dim1=-2, dim2=-1)
        diagonal = target.diagonal(dim1=-2, dim2=-1).real / pivots.real
        diagonal = torch.where(diagonal > 0, diagonal, torch.nan)
        t = 2 * target.triu(1) + torch.diag_embed(pivots * diagonal)
        r = torch.linalg.solve_triangular(upper, t @ lower.mH, upper=True)
        return self.tangent(p, q.x @ r - p.x)

    def hessian(self, p: Point, egrad: Tensor, ehess: Tensor, v: Tensor) -> Tensor:
        return self.tangent(p, ehess - v @ sym(p.x.mH @ egrad))


@dataclass(frozen=True)
class Rotations(Stiefel):
    """The QR retraction keeps the determinant, so only the start needs another check."""

    def violation(self, p: Point) -> tuple[float, str]:
        return SpecialOrthogonal()._violation(p.x)
