"""Subspaces, each stored as a basis. A loss must not depend on which basis that is."""

import torch
from torch import Tensor

from ..common.matrix import q_factor
from .weighted import Frames, Weighted


def grassmann_exp(x: Tensor, u: Tensor) -> Tensor:
    left, angles, right = torch.linalg.svd(u, full_matrices=False)
    angles = angles.unsqueeze(-2)
    return q_factor((x @ right.mH * angles.cos() + left * angles.sin()) @ right)


def grassmann_log(x: Tensor, y: Tensor) -> Tensor:
    left, cosines, right = torch.linalg.svd(x.mH @ y)
    # Principal vectors; angles from sines and cosines together are accurate at 0 and at π/2.
    away = y @ right.mH - x @ left * cosines.unsqueeze(-2)
    angles = torch.atan2(torch.linalg.vector_norm(away, dim=-2), cosines)
    return away / torch.sinc(angles / torch.pi).unsqueeze(-2) @ left.mH


def _principal_angles(x: Tensor, y: Tensor) -> Tensor:
    # Only singular values, whose gradients stay finite when angles repeat.
    overlap = x.mH @ y
    sines = torch.linalg.svdvals(y - x @ overlap).flip(-1)
    return torch.atan2(sines, torch.linalg.svdvals(overlap))


class Grassmann(Frames):
    """p-dimensional subspaces of Rⁿ, as matrices (..., n, p) with XᵀX = I."""

    name = "Grassmann"

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mH @ self._lower(x, u))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._unwhiten(grassmann_exp(self._whiten(x), self._whiten(u)))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self._unwhiten(grassmann_log(self._whiten(x), self._whiten(y)))

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The 2-norm of the principal angles."""
        angles = _principal_angles(self._whiten(x), self._whiten(y))
        distance = torch.linalg.vector_norm(angles, dim=-1)
        return distance[..., None, None] if keepdim else distance


class ComplexGrassmann(Grassmann):
    """p-dimensional subspaces of Cⁿ, as complex matrices (..., n, p) with XᴴX = I."""

    name = "ComplexGrassmann"
    is_complex = True


class GeneralizedGrassmann(Weighted, Grassmann):
    """Subspaces as matrices (..., n, p) with XᵀBX = I, under the metric tr(UᵀBV).

    `b` is symmetric positive definite, of shape (..., n, n).
    """

    name = "GeneralizedGrassmann"
