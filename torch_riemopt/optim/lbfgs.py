"""Riemannian limited-memory BFGS."""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dtrsv
from torch import Tensor, nn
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
    #   history: s and y of each pair in successive rows, as a ring.
    #   slots: the row of each pair's s, oldest first.
    #   products, along: the rows' inner products with each other and with the last gradient.

    def _direction(self, objective: Objective, here: Iterate, memory: Memory) -> Direction:
        step = memory["step"] = self._known_step(objective, here, memory)
        if not memory.get("slots"):
            return here.steepest(step)
        used = 2 * len(memory["slots"])
        rows, products = memory["history"][:used], np.asarray(memory["products"])[:used, :used]
        along = memory["along"]
        if here.secant is None:
            along = _on_host(objective.space.gram(here.position, here.gradient[None], rows))[0]

        with np.errstate(all="ignore"):
            weights = _inverse_hessian_weights(products, along, np.array(memory["slots"]), step)
            pull, length = float(weights @ along), step * here.grad_norm
            slope = pull - length * here.grad_norm
            square = float(weights @ products @ weights) - 2 * step * pull + length * length
        if not (slope < 0 < square < math.inf):
            memory["slots"] = []
            return here.steepest(step)
        on_device = torch.as_tensor(weights, dtype=rows.dtype, device=rows.device)
        vector = torch.addmv(here.gradient, rows.t(), on_device, beta=-step)
        return Direction(objective.space.tangent(here.position, vector), slope, math.sqrt(square))

    def _remember(self, objective: Objective, curve: Curve, memory: Memory) -> None:
        space, secant, position = objective.space, curve.secant, curve.end.position
        slots = memory.get("slots", [])
        if not secant.sy > space.eps * math.sqrt(secant.ss) * math.sqrt(secant.yy) > 0:
            # The model missed the lack of curvature, and has no pair to learn it from.
            memory.update(slots=[], step=GROWTH * curve.step * memory["step"])
            return
        size = self._options["history_size"]
        if "history" not in memory or memory["history"].shape[0] != 2 * size:
            memory["history"], slots = secant.rows.new_zeros(2 * size, space.size), []
            memory["products"] = np.zeros((2 * size, 2 * size))
        slot, older = (slots[0], slots[1:]) if len(slots) == size else (2 * len(slots), slots)
        used, newest = 2 * len(older) + 2, slice(slot, slot + 2)
        rows, products = memory["history"][:used], np.array(memory["products"])
        if not space.orthonormal:
            rows[:] = space.transport(curve.start.position, position, rows)
            products[:used, :used] = _on_host(space.gram(position, rows))
        rows[newest] = secant.rows[1:]
        fresh = _on_host(space.gram(position, secant.rows, rows))
        products[newest, :used], products[:used, newest] = fresh[1:], fresh[1:].T
        step = secant.sy / secant.yy
        memory.update(slots=[*older, slot], products=products, along=fresh[0], step=step)


def _on_host(products: Tensor) -> np.ndarray:
    return np.asarray(products.numpy(force=True), dtype=float)


def _inverse_hessian_weights(
    products: np.ndarray, along: np.ndarray, s: np.ndarray, scale: float
) -> np.ndarray:
    """The weights on the rows that give scale·g - Hg, where H starts from `scale` times I."""
    y = s + 1
    with_y = products.take(y, 1)
    sy, yy = with_y.take(s, 0), with_y.take(y, 0)
    p = dtrsv(sy, along[s])
    q = dtrsv(sy, sy.diagonal() * p + scale * (yy @ p - along[y]), trans=1)
    weights = np.empty(len(along))
    weights[s], weights[y] = -q, scale * p
    return weights
