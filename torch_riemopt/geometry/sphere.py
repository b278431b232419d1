"""Unit vectors along the last dimension, possibly within a subspace."""

from dataclasses import dataclass

import geoopt
import torch
from torch import Tensor

from ..common.matrix import gram
from .base import Geometry, Point, Strides, dot, norm

_MOST_EAGER = 0.7


@dataclass(frozen=True)
class Sphere(Geometry):
    #: The geoopt manifold, if it restricts the sphere to a subspace.
    restriction: geoopt.Sphere | None = None
    retract_by_exp: bool = False
    strides = Strides(longest=0.15)

    _dot, _norm = staticmethod(dot), staticmethod(norm)

    def eager_stride(self, shape: tuple[int, ...]) -> float:
        # The rows of a wide layer cannot bear the steps of a narrow table.
        return min(3.5 / shape[-1] ** (2 / 3), _MOST_EAGER)

    def looks_trained(self, stack: Tensor) -> Tensor:
        # Between random vectors, a squared cosine has the mean 1/d. Their sum varies by 2n/d.
        rows = stack.reshape(len(stack), -1, stack.shape[-1])
        n, d = rows.shape[1:]
        squares = torch.linalg.matrix_norm(gram(rows if n > d else rows.mH)).square()
        return squares > 1.01 * (n + n * (n - 1) / d) + 10 * n / d

    def _in_subspace(self, u: Tensor) -> Tensor:
        return u if self.restriction is None else u @ self.restriction.projector.to(u).mT

    def _normalise(self, u: Tensor) -> Tensor:
        u = self._in_subspace(u)
        return u / self._norm(u)

    def violation(self, p: Point) -> tuple[float, str]:
        length = float((self._norm(p.x) - 1).abs().max())
        outside = float(self._norm(p.x - self._in_subspace(p.x)).max())
        if outside > length:
            return outside, f"a vector lies {outside:.3g} outside the sphere's subspace"
        return length, f"a norm differs from 1 by {length:.3g}"

    def tangent(self, p: Point, v: Tensor) -> Tensor:
        return self._in_subspace(torch.addcmul(v, self._dot(p.x, v), p.x, value=-1))

    def tangent_(self, p: Point, v: Tensor) -> Tensor:
        return self._in_subspace(v.addcmul_(self._dot(p.x, v), p.x, value=-1))

    def retract(self, p: Point, v: Tensor, length: float) -> Tensor:
        return self.exp(p, v, length) if self.retract_by_exp else self._normalise(p.x + v)

    def exp(self, p: Point, v: Tensor, length: float) -> Tensor:
        angle = self._norm(v)
        return self._normalise(p.x * angle.cos() + v * torch.sinc(angle / torch.pi))

    def log(self, p: Point, q: Point) -> Tensor:
        chord, middle = q.x - p.x, q.x + p.x
        apart, together = self._norm(chord), self._norm(middle)
        # Both have the same tangent part; the shorter one has it without cancellation.
        heading = self.tangent(p, torch.where(apart < together, chord, middle))
        # Between antipodes every heading is shortest.
        antipodal = together <= 4 * torch.finfo(p.x.dtype).eps
        heading = torch.where(antipodal, self._any_heading(p), heading)
        unit = heading / self._norm(heading).clamp_min(torch.finfo(p.x.dtype).tiny)
        return 2 * torch.atan2(apart, together) * unit

    def _any_heading(self, p: Point) -> Tensor:
        farthest = p.x.abs().argmin(-1, keepdim=True)
        return self.tangent(p, torch.zeros_like(p.x).scatter(-1, farthest, 1.0))

    def parallel(self, p: Point, q: Point, v: Tensor) -> Tensor:
        middle = p.x + q.x
        mirror = middle / self._norm(middle).clamp_min(torch.finfo(v.dtype).eps)
        return self.tangent(q, v - 2 * self._dot(mirror, v) * mirror)

    def hessian(self, p: Point, egrad: Tensor, ehess: Tensor, v: Tensor) -> Tensor:
        return self.tangent(p, ehess - self._dot(p.x, egrad) * v)


@dataclass(frozen=True)
class ComplexSphere(Sphere):
    """The real sphere of twice the dimension."""

    takes_complex = True

    def _any_heading(self, p: Point) -> Tensor:
        return 1j * p.x


@dataclass(frozen=True)
class ComplexCircle(ComplexSphere):
    """Each entry is a sphere of its own."""

    _dot = staticmethod(lambda u, v: (u.conj() * v).real)
    _norm = staticmethod(torch.abs)  # type: ignore[assignment]

    def eager_stride(self, shape: tuple[int, ...]) -> float:
        return _MOST_EAGER

    def looks_trained(self, stack: Tensor) -> Tensor:
        return Geometry.looks_trained(self, stack)
