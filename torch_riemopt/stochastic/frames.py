"""Matrices with orthonormal columns: a step along the matrix sign of the momentum.

The sign turns every direction of the momentum by the same angle (Jordan et al., "Muon: An optimizer
for hidden layers in neural networks"). That angle is each weight's learned length, times how well
the recent gradients agree.
"""

import math
from functools import cache

import torch
from torch import Tensor

from ..geometry.base import Point
from .batch import Batch
from .length import settling
from .weight import Weight

#: The first and the longest length, in radians.
LENGTHS = (0.005, 0.11)
#: The length over the estimated distance, which is a lower bound.
BOLDNESS = 1.5
#: The most by which agreeing gradients lengthen a step.
MOST_AGREEMENT = 2.5

#: Each round of this odd polynomial raises small singular values, and keeps all below 1.21.
_POLYNOMIAL = (3.4445, -4.7750, 2.0315)
_ROUNDS = 3
#: From this order, the products cost far more than converting their factors to bfloat16.
_LARGE = 256


def _longest(weight: Weight) -> float:
    return LENGTHS[1] * settling(weight.state["step"])


def has_grown(weight: Weight, length: float) -> bool:
    return length >= _longest(weight)


def update(batch: Batch) -> None:
    point = batch.point()
    direction, angle = _direction_and_angle(batch, point)
    # Each stage frees the one before, since this is where a step needs most memory.
    direction = direction.to(_coarsest(direction))
    direction = matrix_sign(direction)
    geometry, direction, step = batch.geometry.rough_step(point, direction)
    if batch.learns:
        direction = batch.sample(direction)
        batch.add_travel(direction * batch.each(angle, direction))
    del direction
    step *= batch.each(angle, step)
    # This bounds the spectral norm, which is all that the choice of a retraction's kernel needs.
    batch.write(geometry.retract(point, step, 1.21 * batch.lr * LENGTHS[1] * MOST_AGREEMENT))


def _direction_and_angle(batch: Batch, point: Point) -> tuple[Tensor, Tensor]:
    """Takes the gradient into the state. Returns Nesterov's momentum, and how far to turn."""
    gradient, scalars = batch.gradient(point), batch.load("scalars")
    if batch.learns:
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


@cache
def _has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    features: dict[str, bool] = (
        getattr(torch.cpu, "get_capabilities", dict)() if device.type == "cpu" else {}
    )
    return any(features.get(name) for name in ("avx512_bf16", "amx_bf16"))


def _coarsest(a: Tensor) -> torch.dtype:
    large = a.dtype == torch.float32 and a.shape[-1] >= _LARGE
    return torch.bfloat16 if large and _has_fast_bfloat16(a.device) else a.dtype


def matrix_sign(a: Tensor) -> Tensor:
    """Tall matrices with their singular values moved near 1, except those below about 2% of all."""
    *_, rows, columns = shape = a.shape
    a = a.flatten(0, -3)
    gram = torch.bmm(a.mH, a)
    bound = torch.linalg.matrix_norm(gram, keepdim=True).clamp_min_(1e-30)
    gram /= bound
    # On a tall matrix, the rounds can run on its small Gram matrix, if that is precise enough.
    deferred = rows > 2 * columns and a.dtype != torch.bfloat16
    product = None
    for done in range(_ROUNDS):
        factor = torch.baddbmm(gram, gram, gram, beta=_POLYNOMIAL[1], alpha=_POLYNOMIAL[2])
        factor.diagonal(0, 1, 2).add_(_POLYNOMIAL[0])
        more = done + 1 < _ROUNDS
        if deferred:
            gram = factor.bmm(gram).bmm(factor) if more else gram
            product = factor.mul_(bound.rsqrt()) if product is None else product.bmm(factor)
        else:
            del gram
            a = _times(a, factor if done else factor.mul_(bound.rsqrt()))
            del factor
            gram = torch.bmm(a.mH, a) if more else a
    return (a if product is None else _times(a, product)).view(shape)


def _times(a: Tensor, b: Tensor) -> Tensor:
    """ab in the layout of `a`, which is transposed for a wide weight. Mixed layouts add slowly."""
    return b.mT.bmm(a.mT).mT if a.stride(-1) > 1 else a.bmm(b)
