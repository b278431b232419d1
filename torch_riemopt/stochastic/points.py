"""Any other manifold: each point steps along its momentum, over its gradients' recent norm.

A weight may hold many points, as a table of embeddings does. One whose gradient is zero was not in
the batch, and stays put. It loses its momentum, which is stale once the others have moved on.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..common.shards import zeros_by_rows
from ..geometry.form import Form
from . import eager
from .batch import Batch
from .length import settling
from .weight import Weight, working_dtype


def new_state(param: Tensor, form: Form) -> dict[str, Any]:
    """For each point: the mean square, the count of gradients, and their weight in the momentum."""
    shape, dtype = (*param.shape[: param.ndim - form.ndim], 3), working_dtype(param).to_real()
    if len(shape) == 1:
        return {"points": torch.zeros(shape, dtype=dtype, device=param.device)}
    return {"points": zeros_by_rows(param, shape, dtype)}


def _root_of_columns(form: Form) -> float:
    return math.sqrt(form.shape[-2 if form.transposed else -1] if form.ndim == 2 else 1)


def _longest(form: Form) -> float:
    geometry = form.geometry
    return max(geometry.strides.longest * _root_of_columns(form), geometry.eager_stride(form.shape))


def has_grown(weight: Weight, length: float) -> bool:
    return length >= _longest(weight.form) and weight.level <= 0


def update(batch: Batch) -> None:
    geometry, beta = batch.geometry, batch.momentum
    point = batch.point()
    if geometry.drifts:
        point = geometry.point(geometry.snap(point))
    lead = point.x.shape[: point.x.ndim - batch.form.ndim]
    per_point = (*lead, *(1,) * batch.form.ndim)

    def totals(entries: Tensor) -> Tensor:
        return entries.reshape((*lead, -1)).sum(-1).view(per_point)

    gradient = geometry.favour_(batch.gradient(point))
    norm_square = totals((gradient.conj() * geometry.lower(point, gradient)).real)
    # A point whose gradient overflows in its own coordinates counts as absent.
    present, points = norm_square.nan_to_num_(0, 0) > 0, batch.load("points")
    square, visits, momentum_mass = points.view(*per_point, 3).unbind(-1)
    visited = present.to(points.dtype)
    square.lerp_(norm_square, visited * (1 - batch.fading))
    visits += visited
    mass = 1 - batch.fading**visits
    if geometry.strides.forgets_early and any(
        shares := [weight.forgetting for weight in batch.weights]
    ):
        square.lerp_(norm_square * mass, visited * batch.numbers(shares, visited))
    torch.mul(visited.lerp(momentum_mass, beta), visited, out=momentum_mass)
    batch.store("points", points)

    scalars = batch.load("scalars")
    # The length is a distance in the metric, so its evidence must be in the metric's units too.
    stretch: Tensor | float = 1.0
    if batch.learns:
        if not geometry.orthonormal:
            stretch = torch.where(present, norm_square / totals(gradient.abs().square()), 0).sqrt()
        strides = geometry.strides
        bounds = strides.first * _root_of_columns(batch.form), _longest(batch.form)
        per_entry = math.sqrt(visits.numel() / point.x.numel()) / strides.boldness
        batch.learn_length(scalars, batch.sample(gradient * stretch), per_entry, bounds)
        top = geometry.eager_stride(batch.form.shape)
        if top > bounds[0] and any(weight.level >= 0 for weight in batch.weights):
            eager.hasten(batch, point.x, scalars, norm_square, visits, (bounds[0], top))
        batch.store("scalars", scalars)
    # Both averages start from zero. A point that is seldom in the batch is still young.
    rate = mass.div_(square).sqrt_().mul_(settling(visits))
    rate *= visited.div_(visited.lerp(momentum_mass, beta))
    rate *= batch.each(scalars[:, 0] * -batch.lr, rate)

    momentum = batch.seen(batch.load("momentum")).lerp(gradient, 1 - beta)
    step = geometry.tangent(point, gradient.lerp(momentum, beta)) * rate.nan_to_num_(0, 0, 0)
    del gradient

    way = step * stretch if batch.learns else None
    moved = geometry.point(geometry.retract(point, geometry.favour_(step), math.inf))
    taken = present & ~geometry.is_lost(moved).reshape((*lead, -1)).any(-1).view(per_point)
    if way is not None:
        batch.add_travel(batch.sample(way.mul_(taken)))
    momentum = torch.where(taken, geometry.far_transport(point, moved, momentum), 0)
    batch.store("momentum", batch.stored(momentum))
    x = torch.where(taken, moved.x, point.x)
    if not geometry.built_in:
        # A manifold's own retraction may let rounding add up over the steps.
        x = torch.where(taken, geometry.snap(geometry.point(x)), x)
    batch.write(x)
