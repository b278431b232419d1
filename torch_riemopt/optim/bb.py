"""The Riemannian Barzilai-Borwein method."""

from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from ..line_search import LineSearch, NonmonotoneArmijo
from ..objective.iterate import Direction, Iterate
from ..objective.objective import Objective
from .descent import checked_search
from .run import Memory
from .spectral import PUBLISHED_BOUNDS, SpectralMethod, alternate, spectral_options


class RiemannianBB(SpectralMethod):
    """Steps along d = -λg, with λ = ⟨s,s⟩/⟨s,y⟩ ("bb1") or ⟨s,y⟩/⟨y,y⟩ ("bb2").

    Iannazzo and Porcelli, "The Riemannian Barzilai-Borwein method with nonmonotone line search and
    the matrix geometric mean computation", Algorithm 1.

    Args:
        lr: scales the accepted step; set per group.
        max_iter: iterations per `step`.
        line_search: `NonmonotoneArmijo(interpolate=True)` by default.
        initial_step: the first λ; 1/‖g‖ by default.
        bb_rule: "bb1", "bb2", "alternate", or "adaptive": the rule that served the method best,
            and on a stream of minibatches with `max_iter=1`, steps averaged over the batches.
        min_step, max_step: bounds on λ, which tie the method to the units of the loss.
        weight_decay: adds weight_decay·‖x‖²/2 to the loss; set per group.
        module: the model, whose buffers then advance once per `step`.
        process_group: the ranks over which the loss is averaged.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        max_iter: int = 1,
        line_search: LineSearch | None = None,
        initial_step: float | None = None,
        bb_rule: str = "adaptive",
        min_step: float | None = None,
        max_step: float | None = None,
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
            line_search=checked_search(line_search, NonmonotoneArmijo(interpolate=True)),
            **spectral_options(initial_step, bb_rule, min_step, max_step),
        )

    @classmethod
    def published(cls, params: ParamsT, **overrides: Any) -> "RiemannianBB":
        """The paper's algorithm, with its constants."""
        paper = {"line_search": NonmonotoneArmijo(10), "bb_rule": "bb1", **PUBLISHED_BOUNDS}
        return cls._published(params, paper | overrides)

    def _direction(self, objective: Objective, here: Iterate, memory: Memory) -> Direction:
        return here.steepest(self._spectral_step(objective, here, memory))

    def _adaptive(self, long: float, short: float, memory: Memory) -> float:
        return alternate(long, short, memory)
