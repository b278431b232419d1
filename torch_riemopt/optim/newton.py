"""The truncated Riemannian Newton method."""

from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from .. import _validate
from ..line_search import Armijo, LineSearch
from ..objective.curve import Curve
from ..objective.iterate import Direction, Iterate
from ..objective.objective import Objective
from .descent import GROWTH, DescentMethod, checked_search
from .run import Memory
from .truncated_cg import forcing_term, truncated_cg


class RiemannianNewton(DescentMethod):
    """Solves Hess f[d] = -g by conjugate gradients, stopped early, then searches along d.

    Where the Hessian is not positive definite, d follows the negative curvature for a few times
    the length of the last step, so it is always a descent direction.

    Args:
        max_inner: the most Hessian products in one iteration; about twice the dimension by default.

    The other arguments are those of `RiemannianGD`.
    """

    _patience = 5

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        max_iter: int = 1,
        max_inner: int | None = None,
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
            max_inner=None if max_inner is None else _validate.count("max_inner", max_inner),
            line_search=checked_search(line_search, Armijo(interpolate=True)),
        )

    def _direction(self, objective: Objective, here: Iterate, memory: Memory) -> Direction:
        longest = objective.space.longest_step
        direction = truncated_cg(
            objective,
            here,
            forcing=forcing_term(here, memory),
            max_inner=self._options["max_inner"],
            radius=longest,
            reach=min(memory.get("step", 1.0), longest),
        ).direction
        memory["step"] = GROWTH * direction.length
        return direction

    def _remember(self, objective: Objective, curve: Curve, memory: Memory) -> None:
        memory["step"] *= curve.step
