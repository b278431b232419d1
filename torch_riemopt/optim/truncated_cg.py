"""The inner solver of the second-order methods."""

import math
from typing import NamedTuple

import torch

from ..objective.hessian import Hessian
from ..objective.iterate import Direction, Iterate
from ..objective.objective import Objective
from .run import Memory


class ModelStep(NamedTuple):
    direction: Direction
    #: The change of the quadratic model; negative.
    predicted: float
    on_boundary: bool


def forcing_term(here: Iterate, memory: Memory) -> float:
    """The relative residual to reach. It falls with ‖g‖, which makes convergence superlinear."""
    memory["largest_gradient"] = max(memory.get("largest_gradient", 0.0), here.grad_norm)
    return min(0.1, math.sqrt(here.grad_norm / memory["largest_gradient"]))


def truncated_cg(
    objective: Objective,
    here: Iterate,
    *,
    forcing: float,
    max_inner: int | None,
    radius: float,
    reach: float,
) -> ModelStep:
    """Steihaug's conjugate gradients on the model ⟨g,s⟩ + ⟨s,Hs⟩/2, within ‖s‖ ≤ `radius`.

    Along a direction without positive curvature, s goes on to the length `reach`.
    """
    hessian = Hessian(objective, here)
    # Dividing the model by ‖g‖ keeps every square in range, whatever the units of the loss.
    scale = here.grad_norm
    residual = objective.space.tangent(here.position, here.gradient / scale)
    target = max(forcing, objective.gradient_floor(here) / scale / 16)
    s, p = torch.zeros_like(residual), -residual
    rr = pp = objective.inner(here, residual, residual)
    ss = sp = model = 0.0
    on_boundary = False
    for _ in range(max_inner or 2 * objective.space.size + 10):
        if not rr > 0:
            break
        hp = hessian(p, math.sqrt(pp)) / scale
        curvature = objective.inner(here, p, hp)
        alpha = rr / curvature if curvature > 0 else math.inf
        limit = radius if curvature > 0 else reach
        on_boundary = not ss + alpha * (2 * sp + alpha * pp) < limit * limit
        if on_boundary:
            alpha = (math.sqrt(sp * sp + pp * max(limit * limit - ss, 0)) - sp) / pp
        s = s + p * alpha
        model += alpha * (alpha * curvature / 2 if math.isfinite(curvature) else 0) - alpha * rr
        if on_boundary:
            break
        residual = residual + hp * alpha
        previous, rr = rr, objective.inner(here, residual, residual)
        if not rr > target * target:
            break
        beta = rr / previous
        p = p * beta - residual
        ss += alpha * (2 * sp + alpha * pp)
        sp, pp = beta * (sp + alpha * pp), rr + beta * beta * pp
    direction = objective.direction(here, s)
    if not (direction.slope < 0 and model < 0):
        direction = here.steepest(objective.safe_step(here, reach / scale))
        return ModelStep(direction, direction.slope, on_boundary=True)
    return ModelStep(direction, model * scale, on_boundary)
