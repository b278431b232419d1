"""Riemannian gradient descent."""

from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from .. import _validate
from ..line_search import Armijo, LineSearch, NoLineSearch
from ..objective.curve import Curve
from ..objective.iterate import Direction, Iterate
from ..objective.objective import Objective
from .descent import DescentMethod, checked_search
from .run import Memory


class RiemannianGD(DescentMethod):
    """Steepest descent, d = -λg.

    λ at most doubles at each iteration, and stays within the inverse of the curvature that the last
    step met. With `NoLineSearch` it stays at `initial_step`.

    Args:
        line_search: `Armijo(interpolate=True)` by default.

    The other arguments are those of `RiemannianBB`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        max_iter: int = 1,
        line_search: LineSearch | None = None,
        initial_step: float | None = None,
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
            initial_step=_validate.positive_or_none("initial_step", initial_step),
        )

    @classmethod
    def published(cls, params: ParamsT, **overrides: Any) -> "RiemannianGD":
        """The textbook method that the papers compare with: every search starts from λ = 1."""
        return cls._published(params, {"line_search": Armijo(), "initial_step": 1.0} | overrides)

    def _direction(self, objective: Objective, here: Iterate, memory: Memory) -> Direction:
        memory["step"] = self._known_step(objective, here, memory)
        return here.steepest(memory["step"])

    def _remember(self, objective: Objective, curve: Curve, memory: Memory) -> None:
        if self._options["published"] or isinstance(self._options["line_search"], NoLineSearch):
            return
        secant = curve.secant
        memory["step"] *= 2 * curve.step
        if secant.sy > 0:
            memory["step"] = min(memory["step"], secant.ss / secant.sy)
