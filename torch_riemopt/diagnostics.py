"""Checks that a closure's gradient belongs to its loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from .objective.closure import require_callable
from .objective.iterate import Iterate
from .objective.objective import Objective
from .optim.gd import RiemannianGD

# Not a seed that users pick, or the directions could repeat the draws that made their parameters.
_SEED = 0x5EED1E55


@dataclass(frozen=True)
class GradientCheck:
    """The outcome of `check_gradient`, for the direction that agreed least. True if it passed.

    Attributes:
        error: the relative difference of the two slopes.
        gradient_slope: the slope of the loss according to the gradient.
        measured_slope: the slope according to finite differences.
    """

    ok: bool
    error: float
    gradient_slope: float
    measured_slope: float

    def __bool__(self) -> bool:
        return self.ok


def check_gradient(
    loss_fn: Callable[[], Any], params: ParamsT, *, module: torch.nn.Module | None = None
) -> GradientCheck:
    """Compares the gradient with central differences of the loss along the manifold.

    It looks along the gradient and along three seeded random directions, and leaves the parameters
    as they were. Use it away from an optimum, and in float64 for a sharp answer.
    """
    require_callable(loss_fn)
    optimizer = RiemannianGD(params, module=module)
    if not optimizer._can_move():
        raise ValueError("Nothing to check: no parameter has requires_grad=True.")
    with optimizer._run(loss_fn) as run:
        objective, here = run.objective, run.here
        if here is None or run.status is not None:
            return GradientCheck(False, math.inf, math.nan, math.nan)
        # A parameter that got no gradient may be the very fault, so it must move too.
        objective.closure.unused.clear()
        generator = torch.Generator(objective.space.device).manual_seed(_SEED)
        noise = here.gradient.new_empty(3, objective.space.size).normal_(generator=generator)
        directions = [here.gradient, *noise]
        checks = [_along(objective, here, direction) for direction in directions]
    return max(checks, key=lambda check: (not check.ok, check.error))


def _along(objective: Objective, here: Iterate, direction: torch.Tensor) -> GradientCheck:
    space = objective.space
    direction = space.tangent(here.position, direction)
    length = objective.norm(here, direction)
    if length == 0:
        return GradientCheck(True, 0.0, 0.0, 0.0)
    # Normalising can magnify what rounding left outside the tangent space.
    direction = space.tangent(here.position, direction / length)
    claimed = objective.inner(here, here.gradient, direction)
    typical = here.grad_norm / math.sqrt(space.size)

    def loss_at(step: float) -> float:
        return objective.visit(
            objective.reach(here.position, direction * step, abs(step), False)
        ).loss

    # No spacing suits every loss. Take the one whose estimate agrees best with the next shorter
    # one, which does not depend on what the gradient claims.
    spacings = [(1 + space.magnitude(here.position)) * 0.1 / 4**k for k in range(12)]
    slopes = [(loss_at(h) - loss_at(-h)) / (2 * h) for h in spacings]
    rounding = objective.rounding.at(here)
    doubts = [
        abs(a - b) + rounding / h for a, b, h in zip(slopes, slopes[1:], spacings, strict=False)
    ]
    doubt, measured = min(
        (pair for pair in zip(doubts, slopes, strict=False) if math.isfinite(pair[0])),
        default=(0.0, math.nan),
    )
    difference = abs(measured - claimed)
    size = max(abs(measured), abs(claimed), typical, doubt, math.ulp(0))
    ok = difference <= 2 * doubt + space.eps ** (1 / 3) * size
    return GradientCheck(
        ok, math.inf if math.isnan(measured) else difference / size, claimed, measured
    )
