"""Subspaces, with tangent vectors orthogonal to the stored basis."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import manifolds
from ..common.matrix import eye_like, polar_factor
from ..manifolds.grassmann import grassmann_exp, grassmann_log
from .base import Geometry, Point
from .stiefel import Stiefel


@dataclass(frozen=True)
class Grassmann(Stiefel):
    _turns = False
    takes_complex = False

    def exp(self, p: Point, v: Tensor, length: float) -> Tensor:
        return grassmann_exp(p.x, v)

    def log(self, p: Point, q: Point) -> Tensor:
        return grassmann_log(p.x, q.x)

    def parallel(self, p: Point, q: Point, v: Tensor) -> Tensor:
        # The geodesic from x arrives at the basis `end`; `turn` takes that to the stored basis.
        turn = polar_factor(p.x.mT @ q.x)
        end = q.x @ turn.mT
        overlap = eye_like(turn) + p.x.mT @ end
        return (v - (p.x + end) @ (torch.linalg.inv(overlap) @ (end.mT @ v))) @ turn


_PLAIN = Grassmann()


@dataclass(frozen=True)
class GeneralizedGrassmann(Geometry):
    """With B = LLᵀ, the plain geometry of Z = LᵀX. A point's factor is the point Z."""

    manifold: manifolds.GeneralizedGrassmann
    framed = has_frames = True

    def point(self, x: Tensor) -> Point:
        return Point(x, Point(self.manifold._whiten(x)))

    def violation(self, p: Point) -> tuple[float, str]:
        return self.manifold._violation(p.x)

    def embed(self, p: Point, v: Tensor) -> Tensor:
        return self.manifold._unwhiten(v)

    def coordinates(self, p: Point, u: Tensor) -> Tensor:
        return self.manifold._whiten(u)

    def pull(self, p: Point, egrad: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.manifold.factor.to(egrad), egrad, upper=False)

    def tangent(self, p: Point, v: Tensor) -> Tensor:
        return _PLAIN.tangent(p.factor, v)

    def retract(self, p: Point, v: Tensor, length: float) -> Tensor:
        return self.embed(p, _PLAIN.retract(p.factor, v, length))

    def exp(self, p: Point, v: Tensor, length: float) -> Tensor:
        return self.embed(p, _PLAIN.exp(p.factor, v, length))

    def log(self, p: Point, q: Point) -> Tensor:
        return _PLAIN.log(p.factor, q.factor)

    def parallel(self, p: Point, q: Point, v: Tensor) -> Tensor:
        return _PLAIN.parallel(p.factor, q.factor, v)

    def hessian(self, p: Point, egrad: Tensor, ehess: Tensor, v: Tensor) -> Tensor:
        return _PLAIN.hessian(p.factor, self.pull(p, egrad), self.pull(p, ehess), v)
