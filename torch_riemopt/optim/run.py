"""Iterations on one closure, from the saved state to the state to save."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ..geometry.space import Position
from ..objective.closure import Closure
from ..objective.iterate import Iterate
from ..objective.objective import Objective
from ..status import NoProgress, Status

#: What a method carries between iterations: tensors, numbers and lists of numbers.
Memory = dict[str, Any]
Iteration = Callable[[Objective, Iterate, Memory], Iterate]


def _compact(value: Any) -> Any:
    """`value`, without the larger tensor that it may be a view of."""
    partial = isinstance(value, torch.Tensor) and value.untyped_storage().nbytes() > value.nbytes
    return value.clone() if partial else value


class Run:
    """Holds the last accepted point, and puts the parameters there whatever happens.

    The state is a dictionary with the entries:
        layout, x, loss, grad_norm: which parameters were trained, and where the last run ended.
        memory: the method's own. Its entry "step", the method's scale for the next step, alone
            survives a move of the parameters. Its entry "losses" lasts as long as the closure.
        progress: the best loss and gradient norm, and for how long rounding has hidden any gain.
        stalled: the objective's fingerprint, if nothing more can be gained from it.
    """

    def __init__(
        self,
        iterate: Iteration,
        closure: Closure,
        state: dict[str, Any],
        layout: list[int],
        factors: dict[int, torch.Tensor],
        lrs: list[float],
        decays: list[float],
        patience: int,
    ) -> None:
        self._iterate, self._state, self._layout, self._patience = iterate, state, layout, patience
        space = closure.space
        x = space.read()
        self._resumed = (
            state.get("layout") == layout
            and (state["x"].dtype, state["x"].device) == (x.dtype, x.device)
            and torch.equal(state["x"], x)
        )
        self._origin = space.locate(x, factors if self._resumed else {})
        self.objective = Objective(closure, self._origin, lrs, decays)
        self.here: Iterate | None = None
        self.iterations = 0
        #: Why the last call of `start` or `advance` made no move; None if it made one.
        self.status: Status | None = None
        self._memory: Memory = dict(state.get("memory", {}))
        self._progress: dict[str, float] = {}
        self._stalled: list[float] | None = None
        self._changed = self._settled = False

    def start(self) -> None:
        objective, state = self.objective, self._state
        position = self._origin if self._resumed else objective.space.settle(self._origin)
        self._settled = position is self._origin
        here = self.here = objective.start(position)
        if here is None:
            return
        if not math.isfinite(here.loss + here.grad_norm):
            self.status = Status.NON_FINITE
        elif state.get("stalled") is not None:
            if self._resumed and state["stalled"] == objective.fingerprint(here):
                self._stalled = state["stalled"]
            else:
                # What was remembered at a stall is rounding noise.
                self._memory = {}
        elif not self._resumed:
            self._memory = {key: value for key, value in self._memory.items() if key == "step"}
        elif objective.rounding.hides(here, state["loss"] - here.loss):
            self._progress = dict(state["progress"])
        else:
            self._memory.pop("losses", None)
            # A loss that only gained a constant keeps its gradient.
            tolerance = math.sqrt(objective.space.eps)
            objective.new_closure = not math.isclose(
                here.grad_norm, state["grad_norm"], rel_tol=tolerance
            )

    def advance(self) -> bool:
        """Tries one iteration, and tells whether trying another makes sense."""
        here = self.here
        if here is None or self.status is Status.NON_FINITE:
            return False
        if here.grad_norm == 0 or self._stalled is not None:
            self.status = Status.STALLED if here.grad_norm else Status.CONVERGED
            return False
        # The method works on a copy, so an exception leaves the memory as it was.
        memory = dict(self._memory)
        try:
            end = self._iterate(self.objective, here, memory)
        except NoProgress as stop:
            return self._give_up(here, stop.status)
        self.here, self._memory, self.status = end, memory, None
        self.iterations += 1
        self._changed = True
        if self._out_of_patience(here, end):
            self._stalled = self.objective.fingerprint(end)
        return True

    def _give_up(self, here: Iterate, status: Status) -> bool:
        self.status, self._changed = status, True
        if self.objective.new_closure and not self.iterations:
            # One hard batch is no reason to forget all the others.
            return False
        # The memory may have been at fault, so a fresh start gets one chance.
        retry, self._memory = bool(self._memory), {}
        if status is Status.STALLED and not (retry and self._progress.get("idle", 0) == 0):
            self._stalled = self.objective.fingerprint(here)
        return retry

    def _out_of_patience(self, start: Iterate, end: Iterate) -> bool:
        progress, rounding = self._progress, self.objective.rounding
        progress["iterations"] = progress.get("iterations", 0) + 1
        hidden = rounding.hides(start, end.loss - start.loss)
        if end.loss < progress.get("loss", math.inf) - rounding.latest:
            progress.update(loss=end.loss, grad_norm=end.grad_norm, idle=0)
        elif end.grad_norm < 0.99 * progress.get("grad_norm", math.inf):
            progress.update(grad_norm=end.grad_norm, idle=0)
        elif hidden:
            progress["idle"] += 1
        # A slow run may need long for its next gain, so patience grows with the run.
        return progress["idle"] > self._patience + progress["iterations"] / 4

    def _final_position(self) -> Position:
        return self.here.position if self.here is not None and self.iterations else self._origin

    def lasting_factors(self) -> dict[int, torch.Tensor]:
        return self.objective.space.lasting_factors(self._final_position())

    def finish(self, interrupted: bool) -> dict[str, Any] | None:
        """Restores parameters and buffers, and returns the new state, if there is one."""
        objective, here = self.objective, self.here
        moved = self.iterations > 0
        objective.write(self._final_position())
        usable = here is not None and self.status is not Status.NON_FINITE
        objective.closure.finish(advance=moved or (usable and not interrupted))
        if here is None or not self._changed or (interrupted and not moved):
            return None
        return {
            # Parameters that never moved may still need settling.
            "layout": self._layout if moved or self._settled else None,
            "x": objective.space.read(),
            "loss": here.loss,
            "grad_norm": here.grad_norm,
            "memory": {key: _compact(value) for key, value in self._memory.items()},
            "progress": self._progress,
            "stalled": self._stalled,
        }
