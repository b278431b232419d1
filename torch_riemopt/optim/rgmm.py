"""The Riemannian gradient method with momentum."""

import math
from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from .. import _validate
from ..line_search import Armijo, LineSearch
from ..objective.curve import Curve
from ..objective.iterate import Direction, Iterate, Origin
from ..objective.objective import Objective
from . import conjugacy
from .descent import checked_search, keep_pair, last_secant
from .run import Memory
from .spectral import PUBLISHED_BOUNDS, SpectralMethod, spectral_options


class RGMM(SpectralMethod):
    """Steps along d = -αg + βs, the minimiser of a memoryless BFGS model in the plane of g and s.

    Leggio and Scuppa, "Riemannian Gradient Method with Momentum", Algorithm 3. With the
    "adaptive" `bb_rule`, the step starts from the predicted minimum along s; see `conjugacy.py`.

    Args:
        line_search: `Armijo(interpolate=True)` by default.
        c1, c2: d is replaced by -λg unless ⟨g,d⟩ ≤ -c1·λ‖g‖² and ‖d‖ ≤ c2·λ‖g‖, where λ is the
            Barzilai-Borwein step. The published form leaves λ out of these tests.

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
        bb_rule: str = "adaptive",
        min_step: float | None = None,
        max_step: float | None = None,
        c1: float = 1e-9,
        c2: float = 1e9,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        process_group: Any = None,
    ) -> None:
        if _validate.positive("c1", c1) > _validate.positive("c2", c2):
            raise ValueError(f"c1 must not exceed c2, got {c1} and {c2}.")
        super().__init__(
            params,
            lr=lr,
            max_iter=max_iter,
            weight_decay=weight_decay,
            module=module,
            process_group=process_group,
            line_search=checked_search(line_search, Armijo(interpolate=True)),
            c1=float(c1),
            c2=float(c2),
            **spectral_options(initial_step, bb_rule, min_step, max_step),
        )

    @classmethod
    def published(cls, params: ParamsT, **overrides: Any) -> "RGMM":
        """The paper's algorithm, with its constants."""
        paper = {"line_search": Armijo(), "initial_step": 1.0, "bb_rule": "bb1", **PUBLISHED_BOUNDS}
        return cls._published(params, paper | overrides)

    def _direction(self, objective: Objective, here: Iterate, memory: Memory) -> Direction:
        options = self._options
        secant = last_secant(objective, here, memory)
        step = self._spectral_step(objective, here, memory)
        if secant is None or not (secant.sy > 0 and secant.ss > 0):
            return here.steepest(step)
        _, gg, gs, gy, ss, sy, _ = secant
        same_closure = here.secant is not None or not objective.new_closure
        predictable = same_closure and memory.get("quadratic", True)
        miss = gs / sy if options["bb_rule"] == "adaptive" and predictable else 0.0
        if miss:
            gg, gs, gy = conjugacy.at_line_minimum(secant, miss)

        # The part of ‖g‖² across s. The plane is a line when that is lost in rounding.
        across = gg - gs / ss * gs
        if not across > 100 * objective.space.eps * secant.gg:
            return here.steepest(step)
        alpha = step * (gg - gy / sy * gs) / across
        beta = (alpha * gy - gs) / sy
        if miss:
            beta = -miss if conjugacy.restart_is_due(gg, gy, miss, memory) else beta - miss

        slope = beta * secant.gs - alpha * (secant.gg - miss * secant.gy)
        length = math.hypot(alpha * math.sqrt(across), (beta - alpha * gs / ss) * math.sqrt(ss))
        unit = 1.0 if options["published"] else step
        gradient_related = (
            slope <= -options["c1"] * unit * secant.gg
            and length <= options["c2"] * unit * here.grad_norm
        )
        if not gradient_related:
            return here.steepest(step)
        g, s, y = secant.rows.unbind()
        if not miss:
            return Direction((g * -alpha).add_(s, alpha=beta), slope, length)
        g = g.add(y, alpha=-miss)
        vector = (g * -alpha).add_(s, alpha=beta)
        line_minimum = Origin(vector.add(s, alpha=miss), g, -miss * secant.gs / 2)
        return Direction(vector, slope, length, line_minimum)

    def _remember(self, objective: Objective, curve: Curve, memory: Memory) -> None:
        memory["quadratic"] = conjugacy.looks_quadratic(curve, objective.rounding.latest)
        super()._remember(objective, curve, memory)
        keep_pair(curve, memory)

    def _adaptive(self, long: float, short: float, memory: Memory) -> float:
        # A short step loses nothing, since the next one starts from the minimum along it.
        return short
