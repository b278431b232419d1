"""The step of `RGMM` and `RiemannianBB` once the closure changes at every call.

A step that suits one batch is too short for the flat directions that all batches share. So a lead
point z takes far longer gradient steps, and the parameters stay near the running average of z:

    d = -λp + (1 - ν)c·w        w ← (1 - c)(w - λp/(ν + (1 - ν)c))

Here w is the way from the average to z, c ≈ 2/k is the weight of the newest z, and p is the
gradient with each parameter's part divided by its typical size. This is the averaging of Defazio et
al., "The Road Less Scheduled", with λ from the secant pairs of the recent batches in place of a
learning rate. The line search still guards every step.
"""

import math

import numpy as np
import torch

from ..line_search import LineSearch
from ..objective.curve import Curve
from ..objective.iterate import Direction, Iterate
from ..objective.objective import Objective
from .descent import GROWTH, search_along
from .run import Memory

#: ν, the share of the way from the average to z at which the parameters sit.
_LEAD = 0.1
#: λ times the mean curvature ‖y‖/‖s‖.
_RELAXATION = 0.7
#: The factor by which a batch's statistics fade at each step.
_FADING = 0.98
#: The least c, so that the average can still follow a loss that drifts.
_LEAST_WEIGHT = 1e-3
#: Added to the relative sizes, so that a parameter with almost no gradient is not blown up.
_SIZE_FLOOR = 0.03

_KEYS = ("lead", "batches", "squares", "curvature", "evidence")


def forget_batches(memory: Memory) -> None:
    for key in _KEYS:
        memory.pop(key, None)


def averaged_step(
    objective: Objective,
    here: Iterate,
    memory: Memory,
    line_search: LineSearch,
    bounds: tuple[float, float],
) -> Iterate:
    """One iteration; `memory["step"]` is λ, which is kept within `bounds`."""
    space = objective.space
    sizes = _gradient_sizes(objective, here, memory)
    scaled = space.scale_each(here.gradient, (1 / sizes).tolist())
    lead = objective.masked(memory["lead"]) if "lead" in memory else scaled * 0
    batches = memory["batches"] = memory.get("batches", 0) + 1
    weight = max(2 / (batches + 7), _LEAST_WEIGHT)
    step = objective.safe_step(here, min(max(memory["step"], bounds[0]), bounds[1]))

    (_, gp, gw), (_, pp, pw), (_, _, ww) = objective.products(
        here, torch.stack([here.gradient, scaled, lead])
    )
    pull = (1 - _LEAD) * weight
    # The search needs a direction that goes down on this batch.
    if pull * gw > step * gp / 2:
        pull = step * gp / (2 * gw)
    length = math.sqrt(abs(step * pp * step - 2 * step * pull * pw + pull * ww * pull))
    direction = Direction(
        torch.add(lead * pull, scaled, alpha=-step), pull * gw - step * gp, length
    )
    curve = Curve(objective, here, direction)
    end = search_along(curve, line_search, memory)

    stride = curve.step * step / (_LEAD + (1 - _LEAD) * weight)
    lead = torch.add(lead, scaled, alpha=-stride).mul_(1 - weight)
    memory["lead"] = space.transport(here.position, end.position, lead)
    memory["step"] = _next_step(objective, curve, sizes, step, memory)
    memory.pop("pair", None)
    return end


def _gradient_sizes(objective: Objective, here: Iterate, memory: Memory) -> np.ndarray:
    """The recent root mean square of each parameter's gradient, relative to the mean of all."""
    counts = np.array(objective.space.sizes)
    (norms,) = objective.space.norm_each(here.gradient[None])
    squares = memory["squares"] = _FADING * np.asarray(memory.get("squares", 0.0)) + norms**2
    sizes = np.sqrt(squares / counts)
    return sizes / (np.average(sizes, weights=counts) or 1.0) + _SIZE_FLOOR


def _next_step(
    objective: Objective, curve: Curve, sizes: np.ndarray, step: float, memory: Memory
) -> float:
    s, y = objective.space.norm_each(curve.secant.rows[1:])
    ss, yy = float(s**2 @ sizes), float(y**2 @ (1 / sizes))
    if not (ss > 0 and math.isfinite(yy / ss)):
        return step
    curvature = math.sqrt(yy / ss)
    total, evidence = memory.get("curvature", 0.0), memory.get("evidence", 0.0)
    if total > 0:
        # One wild batch must not freeze the run.
        curvature = min(curvature, 10 * total / evidence)
    # Under a tiny lr the pair is mostly rounding, so it counts for less.
    total = memory["curvature"] = _FADING * total + objective.largest_lr * curvature
    evidence = memory["evidence"] = _FADING * evidence + objective.largest_lr
    return min(GROWTH * step, _RELAXATION * evidence / total if total > 0 else math.inf)
