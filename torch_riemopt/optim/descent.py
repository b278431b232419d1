"""Methods that choose a direction and search along it."""

from typing import Any

import torch

from ..line_search import LineSearch
from ..objective.curve import Curve
from ..objective.iterate import Direction, Iterate, Secant
from ..objective.objective import Objective
from .base import RiemannianOptimizer
from .run import Memory

#: The factor on the last step where the loss shows no positive curvature.
GROWTH = 4.0


def checked_search(line_search: Any, default: LineSearch) -> LineSearch:
    if line_search is None:
        return default
    if not isinstance(line_search, LineSearch):
        raise TypeError(
            "line_search must be Armijo(), NonmonotoneArmijo(), ModifiedArmijo() or "
            f"NoLineSearch(), got {line_search!r}."
        )
    return line_search


def search_along(curve: Curve, line_search: LineSearch, memory: Memory) -> Iterate:
    # Earlier losses are kept relative to the current one, so rounding cannot blur their order.
    losses = [*memory.get("losses", ()), 0.0]
    if not line_search.search(curve, slack=max(losses)):
        raise curve.failure()
    if line_search.memory > 1:
        memory["losses"] = [loss - curve.end_change for loss in losses[1 - line_search.memory :]]
    return curve.end


def keep_pair(curve: Curve, memory: Memory) -> None:
    memory["pair"] = curve.secant.rows[1:3]


def last_secant(objective: Objective, here: Iterate, memory: Memory) -> Secant | None:
    """The gradient at `here` with the pair in `memory`, which may be from another closure."""
    if "pair" not in memory:
        return None
    return here.secant or objective.secant(here, torch.cat([here.gradient[None], memory["pair"]]))


class DescentMethod(RiemannianOptimizer):
    """A method implements `_direction`, and `_remember` if it needs more than the secant pair."""

    def _direction(self, objective: Objective, here: Iterate, memory: Memory) -> Direction:
        """A descent direction, scaled so that the step 1 is the best guess."""
        raise NotImplementedError

    def _remember(self, objective: Objective, curve: Curve, memory: Memory) -> None:
        keep_pair(curve, memory)

    def _iterate(self, objective: Objective, here: Iterate, memory: Memory) -> Iterate:
        options = self._options
        direction = self._direction(objective, here, memory)
        curve = Curve(objective, here, direction, by_slopes=not options["published"])
        search_along(curve, options["line_search"], memory)
        self._remember(objective, curve, memory)
        return curve.end

    def _known_step(self, objective: Objective, here: Iterate, memory: Memory) -> float:
        """The remembered multiple of -g; at first, a step of length 1."""
        step = memory.get("step") or self._options.get("initial_step") or 1 / here.grad_norm
        return objective.safe_step(here, step)
