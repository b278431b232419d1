"""Riemannian limited-memory BFGS."""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv
from torch import nn
from torch.optim.optimizer import ParamsT

from .. import _validate
from ..line_search import Armijo, LineSearch
from ..objective.curve import Curve
from ..objective.iterate import Direction, Iterate
from ..objective.objective import Objective
from .descent import GROWTH, DescentMethod, checked_search
from .run import Memory


class RiemannianLBFGS(DescentMethod):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton
    matrices and their use in limited memory methods".

    In orthonormal coordinates the pairs are not transported: only the direction made from them is
    projected, which keeps it a descent direction and costs one projection in place of 2m.

    Args:
        history_size: how many secant pairs are kept, each of two parameter-sized vectors.

    The other arguments are those of `RiemannianGD`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        max_iter: int = 1,
        history_size: int = 10,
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
            history_size=_validate.count("history_size", history_size),
            line_search=checked_search(line_search, Armijo(interpolate=True)),
            initial_step=_validate.positive_or_none("initial_step", initial_step),
        )

    # The memory holds:
    #   history: a row for the gradient, then s and y of each pair, as a ring.
    #   slots: the row of each pair's s, oldest first.
    #   products: the inner products of the rows, on the host.

    def _direction(self, objective: Objective, here: Iterate, memory: Memory) -> Direction:
        step = memory["step"] = self._known_step(objective, here, memory)
        if not memory.get("slots"):
            return here.steepest(step)
        slots = np.array(memory["slots"])
        rows = memory["history"][: 2 * len(slots) + 1]
        rows[0] = here.gradient
        products = np.asarray(memory["products"])[: len(rows), : len(rows)]
        if here.secant is None:
            products = products.copy()
            along = objective.space.gram(here.position, rows, rows[:1])
            products[0] = products[:, 0] = along.flatten().tolist()

        with np.errstate(all="ignore"):
            weights = _inverse_hessian_weights(products, slots, step)
            moments = products @ weights
            slope, square = float(moments[0]), float(moments @ weights)
        if not (slope < 0 < square < math.inf):
            memory["slots"] = []
            return here.steepest(step)
        vector = rows.new_tensor(weights.tolist()) @ rows
        return Direction(objective.space.tangent(here.position, vector), slope, math.sqrt(square))

    def _remember(self, objective: Objective, curve: Curve, memory: Memory) -> None:
        space, secant, position = objective.space, curve.secant, curve.end.position
        slots = memory.get("slots", [])
        if not secant.sy > space.eps * math.sqrt(secant.ss) * math.sqrt(secant.yy) > 0:
            # The model missed the lack of curvature, and has no pair to learn it from.
            memory.update(slots=[], step=GROWTH * curve.step * memory["step"])
            return
        size = self._options["history_size"]
        if len(memory.get("history", ())) != 2 * size + 1:
            memory["history"], slots = secant.rows.new_zeros(2 * size + 1, space.size), []
            memory["products"] = np.zeros((2 * size + 1, 2 * size + 1))
        slot, older = (slots[0], slots[1:]) if len(slots) == size else (2 * len(slots) + 1, slots)
        rows = memory["history"][: 2 * len(older) + 3]
        products = np.array(memory["products"])
        used = len(rows)
        if not space.orthonormal:
            rows[1:] = space.transport(curve.start.position, position, rows[1:])
        rows[slot : slot + 2] = secant.rows[1:]
        if space.orthonormal:
            fresh = np.array(space.gram(position, secant.rows, rows).tolist())
            fresh[:, 0] = secant.gg, secant.gs, secant.gy
            changed = [0, slot, slot + 1]
            products[changed, :used], products[:used, changed] = fresh, fresh.T
        else:
            rows[0] = curve.end.gradient
            products[:used, :used] = space.gram(position, rows).tolist()
        memory.update(slots=[*older, slot], products=products, step=secant.sy / secant.yy)


def _inverse_hessian_weights(products: np.ndarray, slots: np.ndarray, scale: float) -> np.ndarray:
    """The weights on the rows that give -Hg, where H starts from `scale` times the identity."""
    s, y = slots, slots + 1
    sy, yy = products[s[:, None], y], products[y[:, None], y]
    p = dtrsv(sy, products[0, s])
    q = dtrsv(sy, sy.diagonal() * p + scale * (yy @ p - products[0, y]), trans=1)
    weights = np.empty(len(products))
    weights[0], weights[s], weights[y] = -scale, -q, scale * p
    return weights
