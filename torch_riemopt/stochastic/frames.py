"""Matrices with orthonormal columns: a step along the matrix sign of the momentum.

The sign turns every direction of the momentum by about the same angle. That angle is each weight's
learned length, times how well the recent gradients agree.
"""

import math

import torch
from torch import Tensor

from ..geometry.base import Point
from .batch import Batch
from .length import settling
from .sign import blockwise_sign_, spectral_bound
from .weight import Weight

#: The first and the longest length, in radians.
LENGTHS = (0.005, 0.11)
#: The length over the estimated distance, which is a lower bound.
BOLDNESS = 1.5
#: The most by which agreeing gradients lengthen a step.
MOST_AGREEMENT = 2.5


def _longest(weight: Weight) -> float:
    return LENGTHS[1] * settling(weight.state["step"])


def has_grown(weight: Weight, length: float) -> bool:
    return length >= _longest(weight)


def update(batch: Batch) -> None:
    geometry, point = batch.geometry, batch.point()
    step, angle = _direction_and_angle(batch, point)
    # Each stage frees the one before, since this is where a step needs most memory.
    step = blockwise_sign_(step)
    step = geometry.tangent_(point, step)
    step *= batch.each(angle, step)
    if batch.learns:
        batch.add_travel(batch.sample(step))
    # This bounds the spectral norm, which is all that the choice of a retraction's kernel needs.
    reach = batch.lr * max(map(_longest, batch.weights)) * MOST_AGREEMENT
    batch.write(geometry.retract(point, step, reach * spectral_bound(step.shape[-1])))


def _direction_and_angle(batch: Batch, point: Point) -> tuple[Tensor, Tensor]:
    """Takes the gradient into the state. Returns Nesterov's momentum, and how far to turn."""
    gradient, scalars = batch.gradient(point), batch.load("scalars")
    if batch.takes_evidence:
        per_entry = gradient.shape[-2] ** -0.5 / BOLDNESS
        batch.learn_length(scalars, batch.sample(gradient), per_entry, LENGTHS)
    length, _, square = scalars.unbind(1)
    square.lerp_(_norms(gradient).square_(), 1 - batch.fading)
    batch.store("scalars", scalars)

    # The momentum needs no transport: the step made from it is projected.
    momentum = batch.seen(batch.load("momentum"))
    batch.store("momentum", batch.stored(momentum.lerp_(gradient, 1 - batch.momentum)))
    direction = gradient.lerp_(momentum, batch.momentum)
    noise = [_noise(weight) for weight in batch.weights]
    typical = square.sqrt().clamp_min_(1e-30)
    direction /= batch.each(typical.mul_(batch.numbers(noise, typical)), direction)
    agreement = _norms(direction).square_().clamp_(max=MOST_AGREEMENT)
    bounds = batch.numbers([_longest(weight) for weight in batch.weights], length)
    reach = length.clamp(max=bounds) if batch.learns else bounds
    return direction, agreement.mul_(-batch.lr * reach)


def _noise(weight: Weight) -> float:
    """The norm of Nesterov's momentum over that of the gradients, if those are independent."""
    beta, state = weight.group["momentum"], weight.state
    steady = math.sqrt((1 - beta**2) ** 2 + beta**4 * (1 - beta) / (1 + beta))
    # Both averages start from zero.
    mass = beta * state["momentum_mass"] + 1 - beta
    return steady * mass / math.sqrt(1 - weight.fading ** state["step"])


def _norms(batch: Tensor) -> Tensor:
    return torch.linalg.vector_norm(batch, dim=tuple(range(1, batch.ndim)))
