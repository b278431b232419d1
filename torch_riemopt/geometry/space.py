"""All parameters as one point of a product manifold."""

import math
import operator
from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .. import _host
from .base import Point
from .block import Block, checked_geometry, is_square, manifold_of, matrix_form
from .euclidean import Euclidean
from .lorentz import Lorentz
from .spd import SPD
from .square import Square
from .stiefel import Rotations, Stiefel

#: One `Point` for each block.
Position = list[Point]


def _tolerance(dtype: torch.dtype) -> float:
    """The drift that counts as rounding. A float64 point may have been made in float32."""
    return 1e-4 if torch.finfo(dtype).bits == 64 else 1e-3


def _cat(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


class Space:
    """The product of the parameters' manifolds.

    A tangent vector is one flat real tensor, and a stack of them is a matrix with one in each row.
    """

    def __init__(self, named: Mapping[str, Tensor], published: bool = False) -> None:
        """With `published`, square Stiefel matrices too are transported by projection."""
        self._names = {id(param): name for name, param in named.items()}
        devices = {param.device for param in named.values()}
        if len(devices) > 1:
            raise ValueError(
                f"The parameters are on several devices ({', '.join(sorted(map(str, devices)))}). "
                "Move them to one, or use one optimizer for each."
            )
        self.device = devices.pop()
        precisions = [torch.finfo(param.dtype) for param in named.values()]
        self.dtype = torch.float64 if any(f.bits == 64 for f in precisions) else torch.float32
        self.eps = max(precision.eps for precision in precisions)
        #: Longer steps would overflow when squared.
        self.longest_step = 1e-3 * math.sqrt(min(max(f.max, 1e38) for f in precisions))

        batches: dict[Any, list[Tensor]] = {}
        for name, param in named.items():
            geometry = checked_geometry(param, name)
            if isinstance(geometry, Lorentz) and id(geometry.manifold.k) in self._names:
                raise ValueError(
                    f"The curvature of {name} is trained too, which would move the hyperboloid "
                    "from under the point. Fix it, or use geoopt.PoincareBall(learnable=True)."
                )
            form = None if geometry == Euclidean() else matrix_form(param)
            if not published and type(geometry) in (Stiefel, Rotations) and is_square(param):
                geometry = Square(cast(Stiefel, geometry))
            alone = None if geometry.stackable else id(param)
            batches.setdefault((geometry, form, param.dtype, alone), []).append(param)
        self.blocks = [Block(key[0], params, self.dtype) for key, params in batches.items()]
        #: In the order of the flat vector.
        self.params = [param for block in self.blocks for param in block.params]
        #: The usual case, in which the calls of each iteration skip the splitting and joining.
        self._only = self.blocks[0] if len(self.blocks) == 1 else None
        self.orthonormal = all(block.geometry.orthonormal for block in self.blocks)
        bounds = pairwise(accumulate((len(block.params) for block in self.blocks), initial=0))
        self._members = [(k, slice(*own)) for k, own in zip(self.blocks, bounds, strict=True)]
        self._block_sizes = [block.size for block in self.blocks]
        #: How many entries of the flat vector each parameter has.
        self.sizes = [size for block in self.blocks for size in block.real_sizes]
        self.size = sum(self.sizes)

    def gather(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """One flat vector from a tensor for each parameter. `None` stands for zeros."""
        if len(tensors) == 1 and (only := tensors[0]) is not None and not only.is_sparse:
            return self.blocks[0].gather([only])
        dense = [
            torch.zeros_like(param)
            if given is None
            else given.to_dense()
            if given.is_sparse
            else given
            for param, given in zip(self.params, tensors, strict=True)
        ]
        return _cat([block.gather(dense[own]) for block, own in self._members])

    def spread(self, values: Sequence[float]) -> Tensor | float:
        """A value for each parameter, as a factor on flat vectors."""
        if len(set(values)) == 1:
            return values[0]
        return torch.cat(
            [
                torch.full((size,), value, dtype=self.dtype, device=self.device)
                for size, value in zip(self.sizes, values, strict=True)
            ]
        )

    def scale_each(self, v: Tensor, factors: Sequence[float]) -> Tensor:
        """`v` with each parameter's part multiplied by its factor."""
        parts = zip(self._members, v.split(self._block_sizes), strict=True)
        return _cat([block.scale_each(part, factors[own]) for (block, own), part in parts])

    def norm_each(self, rows: Tensor) -> np.ndarray:
        """For each row, the 2-norm of each parameter's part, on the host."""
        parts = zip(self.blocks, rows.split(self._block_sizes, 1), strict=True)
        return np.array(_cat([block.norm_each(part) for block, part in parts]).tolist())

    def _split(self, flat: Tensor) -> list[Tensor]:
        if len(self.blocks) == 1:
            return [self.blocks[0].unflatten(flat)]
        pieces = flat.split(self._block_sizes, -1)
        return [block.unflatten(p) for block, p in zip(self.blocks, pieces, strict=True)]

    def _join(self, batches: Sequence[Tensor]) -> Tensor:
        if len(self.blocks) == 1:
            return self.blocks[0].flatten(batches[0])
        return torch.cat([k.flatten(b) for k, b in zip(self.blocks, batches, strict=True)], -1)

    def _each(self, operation: str, *arguments: Sequence[Any]) -> list[Tensor]:
        """Runs a geometry's `operation` on every block; each argument has an entry for each."""
        if len(self.blocks) == 1:
            return [getattr(self.blocks[0].geometry, operation)(*[own[0] for own in arguments])]
        return [
            getattr(block.geometry, operation)(*own)
            for block, *own in zip(self.blocks, *arguments, strict=True)
        ]

    def _points(self, batches: Sequence[Tensor]) -> Position:
        return [k.geometry.point(b) for k, b in zip(self.blocks, batches, strict=True)]

    def read(self) -> Tensor:
        """A flat copy of the parameters."""
        return self.gather(self.params).detach().clone()

    def locate(self, flat: Tensor, factors: Mapping[int, Tensor]) -> Position:
        """The position at `flat`. `factors` holds those that are known already, by block."""
        return [
            Point(x, factors[i]) if i in factors else self.blocks[i].geometry.point(x)
            for i, x in enumerate(self._split(flat))
        ]

    def lasting_factors(self, position: Position) -> dict[int, Tensor]:
        """The factors that are dear and depend on the point alone, for a later `locate`."""
        return {i: p.factor for i, p in enumerate(position) if self.blocks[i].geometry == SPD()}

    def flat(self, position: Position) -> Tensor:
        return self._join([point.x for point in position])

    def write(self, position: Position, skip: Collection[int] = ()) -> None:
        """Copies `position` into the parameters, except those whose indices are in `skip`."""
        params, values = self.params, []
        for block, point in zip(self.blocks, position, strict=True):
            values += block.pieces(point.x)
        if skip:
            params = [p for i, p in enumerate(params) if i not in skip]
            values = [v for i, v in enumerate(values) if i not in skip]
        if len(params) == 1:
            params[0].copy_(values[0])
        elif params:
            torch._foreach_copy_(list(params), values)

    def settle(self, position: Position) -> Position:
        """`position` without rounding drift. Raises `ValueError` if it is off its manifold."""
        settled = []
        for block, point in zip(self.blocks, position, strict=True):
            drift, _ = _violation(block, point)
            if not drift <= _tolerance(block.dtype):
                self._blame(block)
            if drift > 100 * torch.finfo(block.dtype).eps:
                point = block.geometry.point(block.geometry.snap(point))
            settled.append(point)
        return position if all(map(operator.is_, settled, position)) else settled

    def _blame(self, block: Block) -> None:
        for param in block.params:
            shape, transposed = matrix_form(param)
            x = param.detach().reshape(shape)
            drift, words = _violation(block, block.geometry.point(x.mT if transposed else x))
            if not drift <= _tolerance(block.dtype):
                raise ValueError(
                    f"{self._names[id(param)]}, of shape {tuple(param.shape)}, is not on its "
                    f"manifold, {type(manifold_of(param)).__name__}: {words}. Project it first: "
                    "`with torch.no_grad(): p.copy_(p.manifold.projx(p))`, or `p.proj_()` there."
                )

    def gram(self, position: Position, rows: Tensor, others: Tensor | None = None) -> Tensor:
        """The inner products of `rows` with `others`, or with each other."""
        others = rows if others is None else others
        if not self.orthonormal:
            others = self._join(self._each("lower", position, self._split(others)))
        return torch.nn.functional.linear(rows, others)

    def products(self, position: Position, rows: Tensor) -> list[list[float]]:
        """The inner products of `rows` with each other, on the host."""
        if self.orthonormal and _host.suits(rows, rows.shape[0]):
            return _host.gram(rows)
        return self.gram(position, rows).tolist()

    def gradient(self, position: Position, egrad: Tensor) -> Tensor:
        return self._join(self._each("gradient", position, self._split(egrad)))

    def tangent(self, position: Position, v: Tensor) -> Tensor:
        return self._join(self._each("tangent", position, self._split(v)))

    def embed(self, position: Position, v: Tensor) -> Tensor:
        return self._join(self._each("embed", position, self._split(v)))

    def pull(self, position: Position, egrad: Tensor) -> Tensor:
        return self._join(self._each("pull", position, self._split(egrad)))

    def magnitude(self, position: Position) -> float:
        """The length of the position itself, in the units of steps."""
        own = self._each("coordinates", position, [point.x for point in position])
        return float(torch.linalg.vector_norm(self._join(own)))

    def move(self, position: Position, v: Tensor, length: float, geodesic: bool) -> Position:
        """The retraction of `v`, or with `geodesic` its exponential. `length` bounds ‖v‖."""
        if block := self._only:
            geometry = block.geometry
            move = geometry.exp if geodesic else geometry.retract
            return [geometry.point(move(position[0], block.unflatten(v), length))]
        lengths = [length] * len(position)
        return self._points(
            self._each("exp" if geodesic else "retract", position, self._split(v), lengths)
        )

    def shift(self, position: Position, v: Tensor) -> Position:
        """x + v in the ambient space: a place for the loss, but for no geometry."""
        offsets = self._each("embed", position, self._split(v))
        return [Point(point.x + u) for point, u in zip(position, offsets, strict=True)]

    def log(self, position: Position, other: Position) -> Tensor:
        return self._join(self._each("log", position, other))

    def transport(self, start: Position, end: Position, v: Tensor) -> Tensor:
        return self._join(self._each("transport", start, end, self._split(v)))

    def parallel(self, start: Position, end: Position, v: Tensor) -> Tensor:
        return self._join(self._each("parallel", start, end, self._split(v)))

    def carry(self, start: Position, end: Position, rows: Tensor) -> Tensor:
        """The gradient at `end` from the first of `rows`, and the others transported there."""
        if block := self._only:
            batch = block.unflatten(rows)
            carried = block.geometry.carry(start[0], end[0], batch)
            return rows if carried is batch and block.plain else block.flatten(carried)
        return self._join(self._each("carry", start, end, self._split(rows)))

    def hessian(self, position: Position, egrad: Tensor, ehess: Tensor, v: Tensor) -> Tensor:
        return self._join(self._each("hessian", position, *map(self._split, (egrad, ehess, v))))


def _violation(block: Block, point: Point) -> tuple[float, str]:
    if block.geometry != Euclidean() and not point.x.isfinite().all():
        return math.inf, "it holds NaN or infinite entries, which need new values"
    return block.geometry.violation(point)
