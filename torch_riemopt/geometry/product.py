"""geoopt's `ProductManifold`: several manifolds packed along one tensor's last dimension."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .base import Geometry, Point


@dataclass(frozen=True)
class Product(Geometry):
    """A point's factor is the list of its parts."""

    parts: tuple[Geometry, ...]
    shapes: tuple[tuple[int, ...], ...]
    framed = True

    def __post_init__(self) -> None:
        for trait in ("orthonormal", "built_in"):
            object.__setattr__(self, trait, all(getattr(part, trait) for part in self.parts))

    def built_on(self) -> tuple[Geometry, ...]:
        return self.parts

    def _split(self, packed: Tensor) -> list[Tensor]:
        pieces = packed.split([math.prod(shape) for shape in self.shapes], -1)
        lead = packed.shape[:-1]
        return [p.reshape((*lead, *shape)) for p, shape in zip(pieces, self.shapes, strict=True)]

    def _each(self, operation: str, *arguments: Any) -> Tensor:
        """Runs `operation` on every part, and packs the results."""

        def by_part(argument: Any) -> list[Any]:
            if isinstance(argument, Point):
                return argument.factor
            if isinstance(argument, Tensor):
                return self._split(argument)
            return [argument] * len(self.parts)

        results = []
        for part, shape, *own in zip(
            self.parts, self.shapes, *map(by_part, arguments), strict=True
        ):
            result = getattr(part, operation)(*own)
            results.append(result.reshape((*result.shape[: result.ndim - len(shape)], -1)))
        return torch.cat(results, -1)

    def point(self, x: Tensor) -> Point:
        pieces = zip(self.parts, self._split(x), strict=True)
        return Point(x, [part.point(piece) for part, piece in pieces])

    def violation(self, p: Point) -> tuple[float, str]:
        found = [part.violation(own) for part, own in zip(self.parts, p.factor, strict=True)]
        index = max(range(len(found)), key=lambda i: found[i][0])
        return found[index][0], f"in factor {index}, {found[index][1]}"

    def radius(self, p: Point) -> Tensor:
        pairs = zip(self.parts, p.factor, self.shapes, strict=True)
        return torch.cat([part.radius(own).expand(math.prod(shape)) for part, own, shape in pairs])

    def at_edge(self, p: Point) -> bool:
        return any(part.at_edge(own) for part, own in zip(self.parts, p.factor, strict=True))

    def faults(self, p: Point) -> Tensor:
        return self._each("faults", p)

    def snap(self, p: Point) -> Tensor:
        return self._each("snap", p)

    def embed(self, p: Point, v: Tensor) -> Tensor:
        return self._each("embed", p, v)

    def coordinates(self, p: Point, u: Tensor) -> Tensor:
        return self._each("coordinates", p, u)

    def pull(self, p: Point, egrad: Tensor) -> Tensor:
        return self._each("pull", p, egrad)

    def lower(self, p: Point, v: Tensor) -> Tensor:
        return self._each("lower", p, v)

    def tangent(self, p: Point, v: Tensor) -> Tensor:
        return self._each("tangent", p, v)

    def project(self, p: Point, u: Tensor) -> Tensor:
        return self._each("project", p, u)

    def entries(self, p: Point, v: Tensor) -> Tensor:
        return self._each("entries", p, v)

    def from_entries(self, p: Point, u: Tensor) -> Tensor:
        return self._each("from_entries", p, u)

    def resolvable(self, p: Point, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self._each("resolvable", p, x, dtype)

    def gradient(self, p: Point, egrad: Tensor) -> Tensor:
        return self._each("gradient", p, egrad)

    def retract(self, p: Point, v: Tensor, length: float) -> Tensor:
        return self._each("retract", p, v, length)

    def transport(self, p: Point, q: Point, v: Tensor) -> Tensor:
        return self._each("transport", p, q, v)

    def far_transport(self, p: Point, q: Point, v: Tensor) -> Tensor:
        return self._each("far_transport", p, q, v)

    def carry(self, p: Point, q: Point, rows: Tensor) -> Tensor:
        return self._each("carry", p, q, rows)

    def exp(self, p: Point, v: Tensor, length: float) -> Tensor:
        return self._each("exp", p, v, length)

    def log(self, p: Point, q: Point) -> Tensor:
        return self._each("log", p, q)

    def parallel(self, p: Point, q: Point, v: Tensor) -> Tensor:
        return self._each("parallel", p, q, v)

    def hessian(self, p: Point, egrad: Tensor, ehess: Tensor, v: Tensor) -> Tensor:
        return self._each("hessian", p, egrad, ehess, v)
