"""The iteration behind `karcher_mean`, on tensors or on NumPy arrays.

An iterate is X = GGᵀ, and everything is seen in the frame G⁻¹. There the metric is Frobenius and
parallel transport is the identity. Each mean's scalars have the shape (..., 1, 1).
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from ._arrays import (
    Array,
    at_least,
    cast,
    cholesky,
    contiguous,
    diagonal,
    each_times,
    library,
    solve_lower,
    sum_of_products,
    transposed,
)

_EPS = sys.float_info.epsilon
_PATIENCE = 15
#: The gradient is updated to first order up to this distance from where it was computed.
_REACH = 1.0
#: After a move s the update is typically wrong by this times ‖s‖²; more steps would be wasted.
_TYPICAL_ERROR = 1e-3
_MOST_UPDATES = 20


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum((-2, -1), keepdims=True)


def _curvature(half_gap: Array) -> Array:
    """The Hessian's eigenvalue for two eigenvalues whose logarithms are 2·`half_gap` apart."""
    gap = at_least(abs(half_gap), _EPS)
    gap /= library(gap).tanh(gap)
    return gap


class _Expansion:
    """The gradient of ½ Σ wₖ δ²(X, Aₖ) at one point, and its derivative."""

    def __init__(self, whitened: Array, weights: Array, target: float, by_svd: bool) -> None:
        xp = library(whitened)
        if not by_svd:
            values, vectors = xp.linalg.eigh(whitened @ transposed(whitened))
            # Squaring the factors is faster, but squares their condition number too.
            by_svd = not (_EPS * values[..., -1] < 0.1 * target * values[..., 0]).all()
            halves = xp.log(values) / 2
        if by_svd:
            vectors, values, _ = xp.linalg.svd(whitened)
            halves = xp.log(values)
        self.by_svd = by_svd
        self._each, halves = contiguous(transposed(vectors)), halves[..., None]
        self.descent = sum_of_products(self._each, self._each * (2 * weights * halves))
        self.residual = xp.sqrt(_dot(self.descent, self.descent))
        self._halves, self._weights = halves, weights
        spread = abs(halves[..., :1, :] - halves[..., -1:, :])
        #: The Hessian's eigenvalues lie between 1 and this, so the inverses of true steps do too.
        self.bound = (weights * _curvature(spread)).sum(-3)
        #: The rounding error of the residual.
        self.noise = 10 * _EPS * whitened.shape[-1] * (weights * xp.exp(spread)).sum(-3)

    def hessian(self, dtype: Any) -> Callable[[Array], Array]:
        each, halves = cast(self._each, dtype), cast(self._halves, dtype)
        curvatures = _curvature(halves - transposed(halves))
        curvatures *= cast(self._weights, dtype)

        def product(s: Array) -> Array:
            turned = each_times(each, cast(s, dtype)) @ transposed(each)
            turned *= curvatures
            return cast(sum_of_products(each, turned @ each), s.dtype)

        return product

    def clipped(self, step: Array) -> Array:
        return library(step).fmax(step, 1 / self.bound).clip(None, 1)


def _start(factors: Array, weights: Array) -> Array:
    """The arithmetic mean of the matrices at equal determinants, at the determinant of the mean."""
    xp = library(factors)

    def log_size(triangular: Array) -> Array:
        return xp.log(diagonal(triangular)).mean(-1)[..., None, None]

    sizes = log_size(factors)
    scaled = factors * (xp.sqrt(weights) * xp.exp(-sizes))
    root = cholesky((scaled @ transposed(scaled)).sum(-3))
    return root * xp.exp((weights * sizes).sum(-3) - log_size(root))


class _Advance(NamedTuple):
    move: Array
    next_step: Array
    #: Set if the update is too accurate to need a check.
    final_residual: Array | None


def _advance(local: _Expansion, step: Array | None, target: float) -> _Advance:
    """BB steps for as long as `local` holds. The first is `step`, or the exact one if None."""
    xp = library(local.descent)
    # The move is no longer than the gradient, so the update errs by under bound·residual²/2.
    # Unless that is negligible a fresh gradient follows, and corrects what float32 gets wrong.
    square = local.residual**2
    slack = target - local.noise - local.bound * square / 2
    last = bool((slack > 0.1 * target).all())
    hessian = local.hessian(xp.float64 if last else xp.float32)
    enough = (slack if last else at_least(_TYPICAL_ERROR * square, 0.7 * target)) ** 2
    move, descent = 0.0, local.descent
    for _ in range(_MOST_UPDATES):
        bent = hessian(descent)
        quotient = local.clipped(square / _dot(descent, bent))
        step = quotient if step is None else step
        move, descent = move + step * descent, descent - step * bent
        step, square = quotient, _dot(descent, descent)
        if (square <= enough).all() or (not last and _is_far(move).any()):
            break
    return _Advance(move, step, xp.sqrt(square) if last and (square <= enough).all() else None)


def _is_far(move: Array) -> Array:
    # This bounds the largest eigenvalue more tightly than the Frobenius norm does.
    squared = move @ move
    return _dot(squared, squared) > _REACH**4


def barzilai_borwein(
    factors: Array, weights: Array, target: float, max_iter: int
) -> tuple[Array, Array, Array]:
    """For the matrices CCᵀ with C in `factors`: the best G, its residual, and its noise."""
    xp, root = library(factors), _start(factors, weights)
    whitened = solve_lower(root[..., None, :, :], factors)
    local = _Expansion(whitened, weights, target, by_svd=False)
    best, least, step, idle = root, local.residual, None, 0
    for _ in range(max_iter):
        if (least <= target).all() or idle > _PATIENCE:
            break
        move, step, final_residual = _advance(local, step, target)
        values, vectors = xp.linalg.eigh(move)
        half = xp.exp(values / 2)[..., None, :]
        root = root @ (vectors * half) @ transposed(vectors)
        if final_residual is not None:
            return root, final_residual, local.noise

        whitened = ((vectors / half) @ transposed(vectors))[..., None, :, :] @ whitened
        before, local = local.descent, _Expansion(whitened, weights, target, local.by_svd)
        if (far := _is_far(move)).any():
            secant = _dot(move, move) / _dot(move, before - local.descent)
            step = xp.where(far, local.clipped(secant), step)
        better = local.residual < least
        idle = 0 if (better & (least > target)).any() else idle + 1
        best, least = xp.where(better, root, best), xp.fmin(local.residual, least)
    return best, least, local.noise
