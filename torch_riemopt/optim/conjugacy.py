"""Exact line searches for `RGMM` at no cost in evaluations.

After an exact search, momentum steps are conjugate gradient steps. A step s misses the minimum
along its line by c·s with c = ⟨g,s⟩/⟨s,y⟩, and the gradient there would be g - cy. So the next step
can start from that point without visiting it, and its secant pair is then (s⁺ + cs, y⁺ + cy).
The prediction assumes a quadratic loss, so it is used only after a step that looked like one.
"""

from ..objective.curve import Curve
from ..objective.iterate import Secant
from .run import Memory

#: How far the two tests below may be from what holds on a quadratic loss.
_OVERLAP, _MISFIT = 0.1, 0.05
_FEWEST_STEPS_BETWEEN_RESTARTS = 6


def at_line_minimum(secant: Secant, miss: float) -> tuple[float, float, float]:
    """⟨g,g⟩, ⟨g,s⟩ and ⟨g,y⟩ with g - `miss`·y in place of g."""
    gy = secant.gy - miss * secant.yy
    return secant.gg - miss * (secant.gy + gy), secant.gs - miss * secant.sy, gy


def restart_is_due(gg: float, gy: float, miss: float, memory: Memory) -> bool:
    """Powell's test: the gradients at successive line minima are no longer orthogonal."""
    steps = memory["pairs"] - memory.get("restart", 0)
    if steps < _FEWEST_STEPS_BETWEEN_RESTARTS or abs(gg - (1 - miss) * gy) <= _OVERLAP * gg:
        return False
    memory["restart"] = memory["pairs"]
    return True


def looks_quadratic(curve: Curve, rounding: float) -> bool:
    """Whether the slopes of the last step explain its loss, so that they can predict a minimum."""
    return curve.misfit <= _MISFIT * curve.secant.sy + rounding
