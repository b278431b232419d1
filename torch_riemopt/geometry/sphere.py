"""Unit vectors along the last dimension, possibly within a subspace."""

from dataclasses import dataclass

import geoopt
import torch
from torch import Tensor

from .base import Geometry, Point, dot, norm


@dataclass(frozen=True)
class Sphere(Geometry):
    #: The geoopt manifold, if it restricts the sphere to a subspace.
    restriction: geoopt.Sphere | None = None
    retract_by_exp: bool = False
    longest_stride = 0.1

    def _in_subspace(self, u: Tensor) -> Tensor:
        return u if self.restriction is None else u @ self.restriction.projector.to(u).mT

    def _normalise(self, u: Tensor) -> Tensor:
        u = self._in_subspace(u)
        return u / norm(u)

    def violation(self, p: Point) -> tuple[float, str]:
        length = float((norm(p.x) - 1).abs().max())
        outside = float(norm(p.x - self._in_subspace(p.x)).max())
        if outside > length:
            return outside, f"a vector lies {outside:.3g} outside the sphere's subspace"
        return length, f"a norm differs from 1 by {length:.3g}"

    def tangent(self, p: Point, v: Tensor) -> Tensor:
        return self._in_subspace(torch.addcmul(v, dot(p.x, v), p.x, value=-1))

    def retract(self, p: Point, v: Tensor, length: float) -> Tensor:
        return self.exp(p, v, length) if self.retract_by_exp else self._normalise(p.x + v)

    def exp(self, p: Point, v: Tensor, length: float) -> Tensor:
        angle = norm(v)
        return self._normalise(p.x * angle.cos() + v * torch.sinc(angle / torch.pi))

    def log(self, p: Point, q: Point) -> Tensor:
        chord, middle = q.x - p.x, q.x + p.x
        apart, together = norm(chord), norm(middle)
        # Both have the same tangent part; the shorter one has it without cancellation.
        heading = self.tangent(p, torch.where(apart < together, chord, middle))
        # Between antipodes every heading is shortest, so take the axis farthest from x.
        axis = torch.zeros_like(p.x).scatter(-1, p.x.abs().argmin(-1, keepdim=True), 1.0)
        antipodal = together <= 4 * torch.finfo(p.x.dtype).eps
        heading = torch.where(antipodal, self.tangent(p, axis), heading)
        unit = heading / norm(heading).clamp_min(torch.finfo(p.x.dtype).tiny)
        return 2 * torch.atan2(apart, together) * unit

    def parallel(self, p: Point, q: Point, v: Tensor) -> Tensor:
        middle = p.x + q.x
        mirror = middle / norm(middle).clamp_min(torch.finfo(v.dtype).eps)
        return self.tangent(q, v - 2 * dot(mirror, v) * mirror)

    def hessian(self, p: Point, egrad: Tensor, ehess: Tensor, v: Tensor) -> Tensor:
        return self.tangent(p, ehess - dot(p.x, egrad) * v)
