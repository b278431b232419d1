"""Riemannian conjugate gradients."""

import math
from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from ..line_search import Armijo, LineSearch
from ..objective.curve import Curve
from ..objective.iterate import Direction, Iterate
from ..objective.objective import Objective
from .descent import GROWTH, DescentMethod, checked_search, last_secant
from .run import Memory


class RiemannianCG(DescentMethod):
    """Steps along -g + βs, with Hestenes and Stiefel's β = max(0, ⟨g,y⟩/⟨s,y⟩).

    Conjugacy needs steps near the minimum along each direction, so an iteration spends one more
    evaluation of the loss to fit a parabola. The arguments are those of `RiemannianGD`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        max_iter: int = 1,
        line_search: LineSearch | None = None,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        process_group: Any = None,
    ) -> None:
        super().__init__(
            params,
            lr=lr,
            max_iter=max_iter,
            weight_decay=weight_decay,
            module=module,
            process_group=process_group,
            line_search=checked_search(line_search, Armijo(interpolate=True)),
        )

    def _direction(self, objective: Objective, here: Iterate, memory: Memory) -> Direction:
        step = self._known_step(objective, here, memory)
        guess = self._conjugate(objective, here, memory, step) or here.steepest(step)
        change = Curve(objective, here, guess).change(1.0)
        if math.isnan(change):
            factor = 0.1
        elif change > guess.slope:
            factor = min(max(guess.slope / (2 * (guess.slope - change)), 0.01), 10.0)
        else:
            factor = GROWTH
        memory["step"] = step * factor
        return guess.scaled(factor)

    def _conjugate(
        self, objective: Objective, here: Iterate, memory: Memory, step: float
    ) -> Direction | None:
        secant = last_secant(objective, here, memory)
        if secant is None or not (secant.sy > 0 and secant.gy > 0):
            return None
        rows, gg, gs, gy, ss, sy, _ = secant
        beta = gy / sy
        slope = beta * gs - gg
        if not slope < -0.01 * gg:
            return None
        length = math.sqrt(abs(gg - 2 * beta * gs + beta * ss * beta))
        vector = (here.gradient * -step).add_(rows[1], alpha=step * beta)
        return Direction(vector, step * slope, step * length)

    def _remember(self, objective: Objective, curve: Curve, memory: Memory) -> None:
        super()._remember(objective, curve, memory)
        memory["step"] *= curve.step
