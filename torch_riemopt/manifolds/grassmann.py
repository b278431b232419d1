"""Subspaces, each stored as a basis. A loss must not depend on which basis that is."""

import torch
from torch import Tensor

from ..common.matrix import polar_factor, q_factor, sym
from ..common.validate import real_tensor
from .base import MatrixManifold
from .orthonormal import orthonormal_violation


def grassmann_exp(x: Tensor, u: Tensor) -> Tensor:
    left, angles, right = torch.linalg.svd(u, full_matrices=False)
    angles = angles.unsqueeze(-2)
    return q_factor((x @ right.mT * angles.cos() + left * angles.sin()) @ right)


def grassmann_log(x: Tensor, y: Tensor) -> Tensor:
    left, cosines, right = torch.linalg.svd(x.mT @ y)
    # Principal vectors; angles from sines and cosines together are accurate at 0 and at π/2.
    away = y @ right.mT - x @ left * cosines.unsqueeze(-2)
    angles = torch.atan2(torch.linalg.vector_norm(away, dim=-2), cosines)
    return away / torch.sinc(angles / torch.pi).unsqueeze(-2) @ left.mT


def _principal_angles(x: Tensor, y: Tensor) -> Tensor:
    # Only singular values, whose gradients stay finite when angles repeat.
    overlap = x.mT @ y
    sines = torch.linalg.svdvals(y - x @ overlap).flip(-1)
    return torch.atan2(sines, torch.linalg.svdvals(overlap))


class Grassmann(MatrixManifold):
    """p-dimensional subspaces of Rⁿ, as matrices (..., n, p) with XᵀX = I."""

    name = "Grassmann"

    def _whiten(self, x: Tensor) -> Tensor:
        """The isometry onto the plain Grassmann manifold."""
        return x

    def _unwhiten(self, z: Tensor) -> Tensor:
        return z

    def projx(self, x: Tensor) -> Tensor:
        return self._unwhiten(polar_factor(self._whiten(x)))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mT @ self._lower(x, u))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._unwhiten(q_factor(self._whiten(x + u)))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._unwhiten(grassmann_exp(self._whiten(x), self._whiten(u)))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self._unwhiten(grassmann_log(self._whiten(x), self._whiten(y)))

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The 2-norm of the principal angles."""
        angles = _principal_angles(self._whiten(x), self._whiten(y))
        distance = torch.linalg.vector_norm(angles, dim=-1)
        return distance[..., None, None] if keepdim else distance

    def _violation(self, x: Tensor) -> tuple[float, str]:
        return orthonormal_violation(x)


class GeneralizedGrassmann(Grassmann):
    """Subspaces as matrices (..., n, p) with XᵀBX = I, under the metric tr(UᵀBV).

    `b` is symmetric positive definite, of shape (..., n, n).
    """

    name = "GeneralizedGrassmann"
    b: Tensor
    factor: Tensor

    def __init__(self, b: Tensor) -> None:
        super().__init__()
        b = real_tensor("b", b)
        if b.ndim < 2 or b.shape[-1] != b.shape[-2]:
            raise ValueError(f"b must have shape (..., n, n), got {tuple(b.shape)}.")
        factor, info = torch.linalg.cholesky_ex(sym(b))
        if info.any() or not (b - b.mT).abs().max() <= 1e-5 * b.abs().max():
            raise ValueError(
                "b must be symmetric positive definite. Symmetrise it, or add a multiple of the "
                "identity."
            )
        self.register_buffer("b", sym(b))
        self.register_buffer("factor", factor)

    def _whiten(self, x: Tensor) -> Tensor:
        return self.factor.to(x).mT @ x

    def _unwhiten(self, z: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.to(z).mT, z, upper=True)

    def _lower(self, x: Tensor, v: Tensor) -> Tensor:
        return self.b.to(v) @ v

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, torch.cholesky_solve(u, self.factor.to(u)))

    def _shape_fault(self, shape: tuple[int, ...]) -> str | None:
        rows = self.b.shape[-1]
        return super()._shape_fault(shape) if shape[-2] == rows else f"{rows} rows, as b has"

    def _violation(self, x: Tensor) -> tuple[float, str]:
        error, _ = orthonormal_violation(self._whiten(x))
        return error, f"max |XᵀBX - I| is {error:.3g}"
