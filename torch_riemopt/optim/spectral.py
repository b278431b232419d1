"""The Barzilai-Borwein step length, which `RiemannianBB` and `RGMM` share."""

import math
from typing import Any

from .. import _validate
from ..objective.curve import Curve
from ..objective.iterate import Iterate, Secant
from ..objective.objective import Objective
from .descent import GROWTH, DescentMethod
from .run import Memory

PUBLISHED_BOUNDS = {"min_step": 1e-3, "max_step": 1e3}


def spectral_options(
    initial_step: float | None, bb_rule: str, min_step: float | None, max_step: float | None
) -> dict[str, Any]:
    low = _validate.positive_or_none("min_step", min_step)
    high = _validate.positive_or_none("max_step", max_step)
    if low and high and low > high:
        raise ValueError(f"min_step must not exceed max_step, got {low} and {high}.")
    return {
        "initial_step": _validate.positive_or_none("initial_step", initial_step),
        "bb_rule": _validate.choice("bb_rule", bb_rule, ("adaptive", "bb1", "bb2", "alternate")),
        "min_step": low,
        "max_step": high,
    }


class SpectralMethod(DescentMethod):
    def _spectral_step(
        self, objective: Objective, here: Iterate, secant: Secant | None, memory: Memory
    ) -> float:
        """The multiple of -g that the secant pair suggests."""
        options = self._options
        if secant is None:
            step = self._known_step(objective, here, memory)
        else:
            if secant.sy > 0 and secant.yy > 0:
                step = self._quotient(objective, secant, memory)
            elif options["published"] and options["max_step"]:
                step = options["max_step"]
            else:
                step = GROWTH * memory["step"]
            step = min(max(step, options["min_step"] or 0), options["max_step"] or math.inf)
        memory["step"] = objective.safe_step(here, step)
        return memory["step"]

    def _quotient(self, objective: Objective, secant: Secant, memory: Memory) -> float:
        long, short = secant.ss / secant.sy, secant.sy / secant.yy
        rule = self._options["bb_rule"]
        if rule == "adaptive":
            return self._adaptive(objective, long, short, memory)
        if rule == "alternate":
            return long if memory["pairs"] % 2 else short
        return long if rule == "bb1" else short

    def _adaptive(self, objective: Objective, long: float, short: float, memory: Memory) -> float:
        raise NotImplementedError

    def _remember(self, objective: Objective, curve: Curve, memory: Memory) -> None:
        super()._remember(objective, curve, memory)
        memory["step"] *= curve.step
        memory["pairs"] = memory.get("pairs", 0) + 1
