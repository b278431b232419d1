"""Exact line searches for `RGMM` at no cost in evaluations.

After an exact search, momentum steps are conjugate gradient steps. A step s misses the minimum
along its line by c·s with c = ⟨g,s⟩/⟨s,y⟩, and the gradient there would be g - cy. So the next step
can start from that point without visiting it, and its secant pair is then (s⁺ + cs, y⁺ + cy).
"""

from ..objective.iterate import Secant
from .run import Memory

#: How far the tests below may be from what holds on a quadratic loss.
_TOLERANCE = 0.1
_FEWEST_STEPS_BETWEEN_RESTARTS = 6


def at_line_minimum(secant: Secant, miss: float) -> tuple[float, float, float]:
    """⟨g,g⟩, ⟨g,s⟩ and ⟨g,y⟩ with g - `miss`·y in place of g."""
    gy = secant.gy - miss * secant.yy
    return secant.gg - miss * (secant.gy + gy), secant.gs - miss * secant.sy, gy


def restart_is_due(gg: float, gy: float, miss: float, memory: Memory) -> bool:
    """Powell's test: the gradients at successive line minima are no longer orthogonal."""
    steps = memory["pairs"] - memory.get("restart", 0)
    if steps < _FEWEST_STEPS_BETWEEN_RESTARTS or abs(gg - (1 - miss) * gy) <= _TOLERANCE * gg:
        return False
    memory["restart"] = memory["pairs"]
    return True


def from_line_minimum(secant: Secant, miss: float) -> Secant:
    """The pair from the last line's minimum. `secant` has the last s and y as its further rows."""
    (_, _, _, gs, gy), (*_, s_s, s_y), (*_, y_s, y_y), (*_, ss, sy), (*_, yy) = secant.products
    curvature = secant.sy + miss * (s_y + y_s + miss * sy)
    # A quadratic's two pairs are symmetric. Where they are not, the prediction was poor.
    if not abs(miss * (s_y - y_s)) < _TOLERANCE * curvature:
        return secant
    secant.rows[1:3].add_(secant.rows[3:], alpha=miss)
    return secant._replace(
        gs=secant.gs + miss * gs,
        gy=secant.gy + miss * gy,
        ss=secant.ss + miss * (2 * s_s + miss * ss),
        sy=curvature,
        yy=secant.yy + miss * (2 * y_y + miss * yy),
    )
