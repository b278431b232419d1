"""The Barzilai-Borwein step length, which `RiemannianBB` and `RGMM` share."""

import math
from typing import Any

from .. import _validate
from ..objective.curve import Curve
from ..objective.iterate import Iterate, Secant
from ..objective.objective import Objective
from .descent import GROWTH, DescentMethod
from .minibatch import averaged_step, forget_batches
from .run import Memory

PUBLISHED_BOUNDS = {"min_step": 1e-3, "max_step": 1e3}

#: After this many new closures in a row, the adaptive rule treats them as minibatches.
_STREAM = 5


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


def alternate(long: float, short: float, memory: Memory) -> float:
    return long if memory["pairs"] % 2 else short


class SpectralMethod(DescentMethod):
    def _iterate(self, objective: Objective, here: Iterate, memory: Memory) -> Iterate:
        options = self._options
        if options["bb_rule"] == "adaptive" and options["max_iter"] == 1:
            # A loss that changes now and then is not a stream of batches, and one batch that
            # happens to look like the last does not end a stream.
            changes = memory.get("changes", 0) + (1 if objective.new_closure else -2)
            memory["changes"] = min(max(changes, 0), _STREAM + 4)
            if changes >= _STREAM:
                return averaged_step(objective, here, memory, options["line_search"], self._bounds)
            forget_batches(memory)
        return super()._iterate(objective, here, memory)

    @property
    def _bounds(self) -> tuple[float, float]:
        return self._options["min_step"] or 0.0, self._options["max_step"] or math.inf

    def _spectral_step(self, objective: Objective, here: Iterate, memory: Memory) -> float:
        """The multiple of -g that the last secant pair suggested."""
        memory["step"] = self._known_step(objective, here, memory)
        return memory["step"]

    def _remember(self, objective: Objective, curve: Curve, memory: Memory) -> None:
        options, secant = self._options, curve.secant
        memory["pairs"] = memory.get("pairs", 0) + 1
        if min(secant.ss, secant.sy, secant.yy) > 0:
            step = self._quotient(secant, memory)
        elif options["published"] and options["max_step"]:
            step = options["max_step"]
        else:
            step = GROWTH * curve.step * memory["step"]
        low, high = self._bounds
        memory["step"] = min(max(step, low), high)

    def _quotient(self, secant: Secant, memory: Memory) -> float:
        long, short = secant.ss / secant.sy, secant.sy / secant.yy
        rule = self._options["bb_rule"]
        if rule == "adaptive":
            return self._adaptive(long, short, memory)
        if rule == "alternate":
            return alternate(long, short, memory)
        return long if rule == "bb1" else short

    def _adaptive(self, long: float, short: float, memory: Memory) -> float:
        """The method's own best choice between BB1 (`long`) and BB2 (`short`)."""
        raise NotImplementedError
