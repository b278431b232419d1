"""How a parameter meets its geometry, and whether it may be trained there."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import geoopt
import torch
from torch import Tensor

from ..common.shards import is_sharded, require_rows
from ..common.validate import Unfit
from ..manifolds import ComplexCircle
from ..manifolds.orthonormal import OrthogonalWeight
from .base import Geometry, Point
from .euclidean import Euclidean
from .lorentz import Lorentz
from .registry import geometry_of
from .square import Square
from .stiefel import Rotations, Stiefel


@dataclass(frozen=True)
class Form:
    geometry: Geometry
    #: The geometry sees the parameter in this shape, or with its last two dimensions swapped.
    shape: tuple[int, ...]
    transposed: bool
    #: How many dimensions one point has.
    ndim: int

    @property
    def plain(self) -> bool:
        return type(self.geometry) is Euclidean

    def point_of(self, value: Tensor) -> Point:
        x = value.detach().reshape(self.shape)
        return self.geometry.point(x.mT if self.transposed else x)


def form_of(param: Tensor, manifold: geoopt.Manifold | None, as_group: bool = True) -> Form:
    """With `as_group`, square matrices with orthonormal columns get the geometry `Square`."""
    geometry = geometry_of(manifold)
    if param.is_complex() and geometry.orthonormal and not geometry.takes_complex:
        raise Unfit(
            "is complex, but its manifold is real. Use torch.view_as_real, or "
            "one of the complex manifolds in torch_riemopt.manifolds."
        )
    if isinstance(manifold, ComplexCircle) and not param.is_complex():
        raise Unfit("is real, so it could never leave ±1. Give it a complex dtype.")
    shape, transposed, ndim = tuple(param.shape), False, getattr(manifold, "ndim", 0)
    if isinstance(manifold, OrthogonalWeight):
        shape, transposed, ndim = (*shape[:-ndim], *manifold.matrix_shape), manifold.wide, 2
    if as_group and type(geometry) in (Stiefel, Rotations) and shape[-1] == shape[-2]:
        geometry = Square(cast(Stiefel, geometry))
    return Form(geometry, shape, transposed, ndim)


def require_whole_and_precise(param: Tensor, form: Form) -> None:
    """What a line search asks of a parameter."""
    require_rows(param)
    if is_sharded(param):
        raise Unfit(
            "is sharded (a DTensor), but a line search needs whole parameters on every rank. Use "
            "DistributedDataParallel, or torch_riemopt.StochasticMomentum."
        )
    if param.dtype in (torch.float16, torch.bfloat16) and not form.plain:
        raise Unfit(
            f"is {param.dtype}, which is too coarse for a line search on a manifold. Keep it in "
            "float32 under torch.autocast, or use torch_riemopt.StochasticMomentum."
        )


def refuse_trained_hyperboloid(geometry: Geometry, trains: Callable[[Tensor], bool]) -> None:
    if isinstance(geometry, Lorentz) and trains(geometry.manifold.k):
        raise Unfit(
            "has a curvature that is trained too, which would move the hyperboloid from under the "
            "point. Fix the curvature, or use geoopt.PoincareBall(learnable=True)."
        )
    for part in geometry.built_on():
        refuse_trained_hyperboloid(part, trains)


def drift(geometry: Geometry, point: Point) -> tuple[float, str]:
    """How far `point` is from the manifold, as a number and in words."""
    if type(geometry) is not Euclidean and not point.x.isfinite().all():
        return math.inf, "it holds NaN or infinite entries, which need new values"
    return geometry.violation(point)


def tolerance(dtype: torch.dtype) -> float:
    """The drift that counts as rounding. A float64 point may have been made in float32."""
    precision = torch.finfo(dtype)
    return 1e-4 if precision.bits == 64 else max(1e-3, 4 * precision.eps)
