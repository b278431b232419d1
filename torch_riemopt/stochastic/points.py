"""Any other manifold: each point steps along its momentum, over its gradients' recent norm.

A weight may hold many points, as a table of embeddings does. One whose gradient is zero was not in
the batch, and stays put. It loses its momentum, which is stale once the others have moved on.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..common.shards import zeros_by_rows
from ..geometry.base import Point
from ..geometry.form import Form
from .batch import Batch
from .length import settling
from .weight import working_dtype

#: The factor by which the mean square of a point's gradients fades each time that it has one.
FADING = 0.999
#: The first length: this share of the longest, or a fixed one where the manifold has no unit.
FIRST_SHARE, FIRST_WITHOUT_UNIT = 0.2, 1e-4


def new_state(param: Tensor, form: Form) -> dict[str, Any]:
    """For each point: the mean square, the count of gradients, and their weight in the momentum."""
    shape, dtype = (*param.shape[: param.ndim - form.ndim], 3), working_dtype(param).to_real()
    if len(shape) == 1:
        return {"points": torch.zeros(shape, dtype=dtype, device=param.device)}
    return {"points": zeros_by_rows(param, shape, dtype)}


def update(batch: Batch) -> None:
    geometry, beta = batch.geometry, batch.momentum
    point = batch.point()
    if geometry.drifts:
        point = geometry.point(geometry.snap(point))
    lead = point.x.shape[: point.x.ndim - batch.form.ndim]
    per_point = (*lead, *(1,) * batch.form.ndim)

    def totals(entries: Tensor) -> Tensor:
        return entries.reshape((*lead, -1)).sum(-1).view(per_point)

    gradient = batch.gradient(point)
    norm_square = totals((gradient.conj() * geometry.lower(point, gradient)).real)
    present = norm_square > 0
    points = batch.load("points")
    square, visits, momentum_mass = (column.view(per_point) for column in points.unbind(-1))
    square.copy_(torch.where(present, square.lerp(norm_square, 1 - FADING), square))
    visits.add_(present)
    momentum_mass.mul_(beta).add_(1 - beta).mul_(present)
    batch.store("points", points)

    # The length is a distance in the metric, so its evidence must be in the metric's units too.
    stretch: Tensor | float = 1.0
    if not geometry.orthonormal:
        stretch = torch.where(present, norm_square / totals(gradient.abs().square()), 0).sqrt()
    length = _length(batch, point, batch.sample(gradient * stretch), visits)

    momentum = batch.seen(batch.load("momentum")).lerp(gradient, 1 - beta)
    rate = (
        -batch.lr
        * length
        * ((1 - FADING**visits) / square).sqrt()
        / (beta * momentum_mass + 1 - beta)
    )
    step = geometry.tangent(point, gradient.lerp(momentum, beta))
    step = step * torch.where(present & rate.isfinite(), rate, 0)
    del gradient

    moved = geometry.point(geometry.retract(point, step, math.inf))
    taken = present & (totals(geometry.is_lost(moved)) == 0)
    batch.add_travel(step * (taken * stretch))
    momentum = torch.where(taken, geometry.transport(point, moved, momentum), 0)
    batch.store("momentum", batch.stored(momentum))
    batch.write(torch.where(taken, moved.x, point.x))


def _length(batch: Batch, point: Point, gradient: Tensor, visits: Tensor) -> Tensor:
    longest, scalars = batch.geometry.longest_stride, batch.load("scalars")
    longest *= math.sqrt(point.x.shape[-1]) if batch.form.ndim == 2 else 1
    first = FIRST_SHARE * longest if longest < math.inf else FIRST_WITHOUT_UNIT
    per_entry = math.sqrt(visits.numel() / point.x.numel())
    length = batch.learn_length(scalars, gradient, per_entry, (first, longest))
    batch.store("scalars", scalars)
    # A point that is seldom in the batch is still young.
    return batch.each(length, point.x) * settling(visits)
