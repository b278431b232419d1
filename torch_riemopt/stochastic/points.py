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
from .length import SETTLING_STEPS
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
    gradient = _favoured(batch, batch.gradient(point))
    squares = _each_point(batch, (gradient.conj() * geometry.lower(point, gradient)).real)
    # A point whose gradient overflows in its own coordinates counts as absent.
    present = squares.nan_to_num_(0, 0) > 0
    rate, visits = _visit(batch, squares, present)

    scalars = batch.load("scalars")
    # The length is a distance in the metric, so its evidence must be in the metric's units too.
    stretch = None
    if batch.learns:
        if not geometry.orthonormal:
            plain_squares = _each_point(batch, gradient.abs().square())
            stretch = torch.where(present, squares / plain_squares, 0).sqrt()
        evidence = gradient if stretch is None else gradient * stretch
        _learn_length(batch, point.x, scalars, evidence, squares, visits)
    rate *= batch.each(scalars[:, 0] * -batch.lr, rate)

    momentum = batch.seen(batch.load("momentum")).lerp(gradient, 1 - beta)
    step = geometry.tangent(point, gradient.lerp(momentum, beta)) * rate.nan_to_num_(0, 0, 0)
    del gradient

    moved = geometry.point(geometry.retract(point, _favoured(batch, step), math.inf))
    taken = present & ~_each_point(batch, geometry.faults(moved)).isnan()
    if batch.learns:
        batch.add_travel(batch.sample(step.mul_(taken if stretch is None else taken * stretch)))
    momentum = torch.where(taken, geometry.far_transport(point, moved, momentum), 0)
    batch.store("momentum", batch.stored(momentum))
    x = torch.where(taken, moved.x, point.x)
    if not geometry.built_in:
        # A manifold's own retraction may let rounding add up over the steps.
        x = torch.where(taken, geometry.snap(geometry.point(x)), x)
    batch.write(x)


def _each_point(batch: Batch, entries: Tensor) -> Tensor:
    """Sums the entries of each point, and keeps their dimensions."""
    if batch.form.ndim == 1:
        return entries.sum(-1, True)
    lead = entries.shape[: entries.ndim - batch.form.ndim]
    return entries.reshape((*lead, -1)).sum(-1).view((*lead, *(1,) * batch.form.ndim))


def _finds_scale(batch: Batch) -> bool:
    return batch.geometry.strides.misscaled and any(weight.youth for weight in batch.weights)


def _favoured(batch: Batch, v: Tensor) -> Tensor:
    """Once the scale is found, favouring it only hastens overfitting."""
    if not _finds_scale(batch):
        return v
    return batch.geometry.favour(v, batch.numbers([float(w.youth > 0) for w in batch.weights], v))


def _visit(batch: Batch, squares: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Updates each point's averages. Returns its factor on the momentum, and its visits."""
    points, beta = batch.load("points"), batch.momentum
    square, visits, momentum_mass = points.view(*squares.shape, 3).unbind(-1)
    visited = present.to(points.dtype)
    square.lerp_(squares, visited * (1 - batch.fading))
    visits += visited
    # Both averages start from zero. This is 1 - fading**visits, but a power is slow.
    mass = (visits * math.log(batch.fading)).expm1_().neg_()
    if _finds_scale(batch):
        shares = batch.numbers([weight.forgetting for weight in batch.weights], visited)
        square.lerp_(squares * mass, visited * shares)
    torch.mul(visited.lerp(momentum_mass, beta), visited, out=momentum_mass)
    batch.store("points", points)
    # The decline of `settling`, by visits: a point that is seldom in the batch is still young.
    aged = square.addcmul(square, visits, value=1 / SETTLING_STEPS)
    return mass.div_(aged).sqrt_().mul_(visited).div_(visited.lerp(momentum_mass, beta)), visits


def _learn_length(
    batch: Batch, x: Tensor, scalars: Tensor, gradient: Tensor, squares: Tensor, visits: Tensor
) -> None:
    geometry, form = batch.geometry, batch.form
    first = geometry.strides.first * _root_of_columns(form)
    if batch.takes_evidence:
        per_entry = math.sqrt(visits.numel() / x.numel()) / geometry.strides.boldness
        batch.learn_length(scalars, batch.sample(gradient), per_entry, (first, _longest(form)))
    top = geometry.eager_stride(form.shape)
    if top > first and any(weight.level >= 0 for weight in batch.weights):
        eager.hasten(batch, x, scalars, squares, visits, (first, top))
    batch.store("scalars", scalars)
