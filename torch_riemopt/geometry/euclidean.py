"""Unconstrained parameters."""

from dataclasses import dataclass

from torch import Tensor

from .base import Geometry, Point


@dataclass(frozen=True)
class Euclidean(Geometry):
    takes_complex = True

    def unit(self, p: Point) -> None:
        return None

    def violation(self, p: Point) -> tuple[float, str]:
        return 0.0, ""

    def retract(self, p: Point, v: Tensor, length: float) -> Tensor:
        return p.x + v

    def log(self, p: Point, q: Point) -> Tensor:
        return q.x - p.x

    def hessian(self, p: Point, egrad: Tensor, ehess: Tensor, v: Tensor) -> Tensor:
        return ehess
