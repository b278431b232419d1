"""What `RiemannianBB` and `RGMM` share: the Barzilai-Borwein step, and the step on minibatches."""

import math
from dataclasses import dataclass
from typing import ClassVar

from ..objective.curve import Curve
from ..objective.iterate import Iterate, Secant
from ..objective.objective import Objective
from . import checkpoint
from .descent import GROWTH, DescentMethod
from .memory import Memory
from .minibatch import StreamMemory, averaged_step

PUBLISHED_BOUNDS = {"min_step": 1e-3, "max_step": 1e3}

#: After this many new closures in a row, they are taken for minibatches.
_STREAM = 5


@dataclass
class SpectralMemory(StreamMemory):
    #: How many secant pairs there have been.
    pairs: int = 0


class SpectralMethod(DescentMethod):
    _Memory: ClassVar[type[Memory]] = SpectralMemory
    #: The rule for which `bb_rule="adaptive"` stands.
    _adaptive_rule: str

    @property
    def minibatch(self) -> bool:
        """Whether the step for minibatches is in force, as chosen or as detected so far."""
        if not self._watches_closure():
            return bool(self._options.get("minibatch"))
        return self.state.get(checkpoint.KEY, {}).get("memory", {}).get("changes", 0) >= _STREAM

    def _watches_closure(self) -> bool:
        options = self._options
        chosen = options.get("minibatch") is not None
        return not chosen and options["bb_rule"] == "adaptive" and options["max_iter"] == 1

    def _iterate(self, objective: Objective, here: Iterate, memory: SpectralMemory) -> Iterate:
        options = self._options
        on_batches = options.get("minibatch")
        if self._watches_closure():
            # A loss that changes now and then is not a stream of batches, and one batch that
            # happens to look like the last does not end a stream.
            changes = memory.changes + (1 if objective.new_closure else -2)
            memory.changes = min(max(changes, 0), _STREAM + 4)
            on_batches = changes >= _STREAM
        if on_batches:
            step = self._clipped(memory.step or self._known_step(objective, here, memory))
            return averaged_step(objective, here, memory, options["line_search"], step)
        if memory.batches:
            memory.forget_batches()
        return super()._iterate(objective, here, memory)

    def _clipped(self, step: float) -> float:
        options = self._options
        return min(max(step, options["min_step"] or 0.0), options["max_step"] or math.inf)

    def _next_step(self, secant: Secant, curve: Curve, memory: SpectralMemory) -> None:
        options = self._options
        memory.pairs += 1
        rule = self._adaptive_rule if options["bb_rule"] == "adaptive" else options["bb_rule"]
        if min(secant.ss, secant.sy, secant.yy) > 0:
            long = rule == "bb1" or (rule == "alternate" and memory.pairs % 2)
            step = secant.ss / secant.sy if long else secant.sy / secant.yy
        elif options["published"] and options["max_step"]:
            step = options["max_step"]
        else:
            step = GROWTH * curve.step * (memory.step or 0.0)
        memory.step = self._clipped(step)
