"""Matrices of fixed rank, stored as two thin factors."""

import math
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..common.validate import count
from .base import MatrixManifold


class FixedRank(MatrixManifold):
    """Matrices L Rᵀ of shape (m, n) and rank `rank`.

    A point is L stacked on R, of shape (..., m + n, rank); read it with `entries`, `factors` or
    `to_dense`. The metric weighs each factor by the Gram matrix of the other, so steps do not
    depend on how the matrix is split (Mishra, Apuroop and Sepulchre, "A Riemannian geometry for
    low-rank matrix completion").
    """

    name = "FixedRank"

    def __init__(self, m: int, n: int, rank: int) -> None:
        super().__init__()
        self.m, self.n, self.rank = count("m", m), count("n", n), count("rank", rank)
        if rank > min(m, n):
            raise ValueError(f"rank must be at most min(m, n) = {min(m, n)}, got {rank}.")

    def factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """L (..., m, rank) and R (..., n, rank)."""
        left, right = x.split([self.m, self.n], -2)
        return left, right

    def entries(self, x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The entries at the index pairs (`rows`, `columns`), without forming the matrix."""
        left, right = self.factors(x)
        return (left[..., rows, :] * right[..., columns, :]).sum(-1)

    def to_dense(self, x: Tensor) -> Tensor:
        """The matrix (..., m, n)."""
        left, right = self.factors(x)
        return left @ right.mT

    def from_dense(self, matrix: Tensor) -> Tensor:
        """The point nearest to `matrix` (..., m, n), by truncated SVD."""
        if matrix.shape[-2:] != (self.m, self.n):
            raise ValueError(
                f"matrix must have shape (..., {self.m}, {self.n}), got {tuple(matrix.shape)}."
            )
        u, values, vh = torch.linalg.svd(matrix, full_matrices=False)
        both = torch.cat([u[..., : self.rank], vh.mT[..., : self.rank]], -2)
        return self.projx(both * values[..., None, : self.rank].sqrt())

    def random(
        self, *size: Any, dtype: torch.dtype | None = None, device: Any = None
    ) -> geoopt.ManifoldTensor:
        """Gaussian factors. `size` is the stored shape; the default is (m + n, rank)."""
        return super().random(*(size or (self.m + self.n, self.rank)), dtype=dtype, device=device)

    def projx(self, x: Tensor) -> Tensor:
        """`x`, with the singular values of a deficient factor raised just enough."""
        raised = []
        for factor in self.factors(x):
            u, values, vh = torch.linalg.svd(factor, full_matrices=False)
            largest = torch.where(values[..., :1] > 0, values[..., :1], 1.0)
            lack = (10 * math.sqrt(torch.finfo(x.dtype).eps) * largest - values).clamp_min(0)
            raised.append(factor + u * lack.unsqueeze(-2) @ vh)
        return torch.cat(raised, -2)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u.expand(torch.broadcast_shapes(x.shape, u.shape))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def _weights(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The metric's weight on L and on R."""
        left, right = self.factors(x)
        return right.mT @ right, left.mT @ left

    def _lower(self, x: Tensor, v: Tensor) -> Tensor:
        pairs = zip(self.factors(v), self._weights(x), strict=True)
        return torch.cat([part @ weight for part, weight in pairs], -2)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        pairs = zip(self.factors(u), self._weights(x), strict=True)
        return torch.cat([part @ torch.linalg.inv(weight) for part, weight in pairs], -2)

    def _shape_fault(self, shape: tuple[int, ...]) -> str | None:
        wanted = (self.m + self.n, self.rank)
        return None if tuple(shape[-2:]) == wanted else f"the stacked factors' shape {wanted}"

    def _violation(self, x: Tensor) -> tuple[float, str]:
        values = torch.stack([torch.linalg.svdvals(factor) for factor in self.factors(x)])
        deficient = (values[..., -1] <= math.sqrt(torch.finfo(x.dtype).eps) * values[..., 0]).any()
        return math.inf if deficient else 0.0, f"a factor has rank below {self.rank}"

    def extra_repr(self) -> str:
        return f"m={self.m}, n={self.n}, rank={self.rank}"
