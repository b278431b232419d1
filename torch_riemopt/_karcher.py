"""The iteration behind `karcher_mean`.

An iterate is X = GGᵀ, and everything is seen in the frame G⁻¹. There the metric is Frobenius and
parallel transport is the identity. Each mean's scalars have the shape (..., 1, 1).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_EPS = torch.finfo(torch.float64).eps
_PATIENCE = 15
#: The gradient is updated to first order up to this distance from where it was computed.
_REACH = 1.0
#: After a move s the update is typically wrong by this times ‖s‖²; more steps would be wasted.
_TYPICAL_ERROR = 1e-3
_MOST_UPDATES = 20


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


class _Expansion:
    """The gradient of ½ Σ wₖ δ²(X, Aₖ) at one point, and its derivative."""

    def __init__(self, whitened: Tensor, weights: Tensor, target: float, by_svd: bool) -> None:
        if not by_svd:
            values, vectors = torch.linalg.eigh(whitened @ whitened.mT)
            # Squaring the factors is faster, but squares their condition number too.
            by_svd = not (_EPS * values[..., -1] < 0.1 * target * values[..., 0]).all()
            halves = values.log() / 2
        if by_svd:
            vectors, values, _ = torch.linalg.svd(whitened)
            halves = values.log()
        self.by_svd = by_svd
        # With all eigenvectors in the rows of one matrix, a sum over k is part of one product.
        self._each = vectors.mT.contiguous()
        halves = halves.unsqueeze(-1)
        scaled = self._each * (2 * weights * halves)
        self.descent = self._each.flatten(-3, -2).mT @ scaled.flatten(-3, -2)
        self.residual = torch.linalg.matrix_norm(self.descent, keepdim=True)
        self._halves, self._weights = halves, weights
        spread = (halves[..., :1, :] - halves[..., -1:, :]).abs_().clamp_min_(_EPS)
        #: The Hessian's eigenvalues lie between 1 and this, so the inverses of true steps do too.
        self.bound = (weights * spread / spread.tanh()).sum(-3)
        #: The rounding error of the residual.
        self.noise = 10 * _EPS * whitened.shape[-1] * (weights * spread.exp()).sum(-3)

    def hessian(self, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
        each, halves = self._each.to(dtype), self._halves.to(dtype)
        gaps = (halves - halves.mT).abs_().clamp_min_(_EPS)
        curvatures = gaps.div_(gaps.tanh()).mul_(self._weights.to(dtype))
        stacked = each.flatten(-3, -2)

        def product(s: Tensor) -> Tensor:
            turned = (stacked @ s.to(dtype)).view_as(each) @ each.mT
            return (stacked.mT @ (turned.mul_(curvatures) @ each).view_as(stacked)).to(s.dtype)

        return product

    def clipped(self, step: Tensor) -> Tensor:
        return torch.fmax(step, self.bound.reciprocal()).clamp_max_(1)


def _start(factors: Tensor, weights: Tensor) -> Tensor:
    """The arithmetic mean of the matrices at equal determinants, at the determinant of the mean."""

    def log_size(triangular: Tensor) -> Tensor:
        return triangular.diagonal(dim1=-2, dim2=-1).log().mean(-1)[..., None, None]

    sizes = log_size(factors)
    rows = (factors.mT * (weights.sqrt() * (-sizes).exp())).flatten(-3, -2)
    root = torch.linalg.cholesky(rows.mT @ rows)
    return root * ((weights * sizes).sum(-3) - log_size(root)).exp()


class _Advance(NamedTuple):
    move: Tensor
    next_step: Tensor
    #: Set if the update is too accurate to need a check.
    final_residual: Tensor | None


def _advance(local: _Expansion, step: Tensor | None, target: float) -> _Advance:
    """BB steps for as long as `local` holds. The first is `step`, or the exact one if None."""
    # The move is no longer than the gradient, so the update errs by under bound·residual²/2.
    # Unless that is negligible a fresh gradient follows, and corrects what float32 gets wrong.
    square = local.residual.square()
    slack = target - local.noise - local.bound * square / 2
    last = bool((slack > 0.1 * target).all())
    hessian = local.hessian(torch.float64 if last else torch.float32)
    enough = (slack if last else (_TYPICAL_ERROR * square).clamp_min(0.7 * target)).square()
    move, descent = torch.zeros_like(local.descent), local.descent
    for _ in range(_MOST_UPDATES):
        bent = hessian(descent)
        quotient = local.clipped(square / _dot(descent, bent))
        step = quotient if step is None else step
        move, descent = move.addcmul(step, descent), descent.addcmul(step, bent, value=-1)
        step, square = quotient, _dot(descent, descent)
        if (square <= enough).all() or (not last and _is_far(move).any()):
            break
    assert step is not None
    return _Advance(move, step, square.sqrt() if last and (square <= enough).all() else None)


def _is_far(move: Tensor) -> Tensor:
    # This bounds the largest eigenvalue more tightly than the Frobenius norm does.
    return torch.linalg.matrix_norm(move @ move, keepdim=True) > _REACH**2


def barzilai_borwein(
    factors: Tensor, weights: Tensor, target: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For the matrices CCᵀ with C in `factors`: the best G, its residual, and its noise."""
    root = _start(factors, weights)
    whitened = torch.linalg.solve_triangular(root.unsqueeze(-3), factors, upper=False)
    local = _Expansion(whitened, weights, target, by_svd=False)
    best, least, step, idle = root, local.residual, None, 0
    for _ in range(max_iter):
        if (least <= target).all() or idle > _PATIENCE:
            break
        move, step, final_residual = _advance(local, step, target)
        values, vectors = torch.linalg.eigh(move)
        half = (values / 2).exp().unsqueeze(-2)
        root = root @ (vectors * half) @ vectors.mT
        if final_residual is not None:
            return root, final_residual, local.noise

        whitened = ((vectors / half) @ vectors.mT).unsqueeze(-3) @ whitened
        before, local = local.descent, _Expansion(whitened, weights, target, local.by_svd)
        if (far := _is_far(move)).any():
            secant = _dot(move, move) / _dot(move, before - local.descent)
            step = torch.where(far, local.clipped(secant), step)
        better = local.residual < least
        idle = 0 if (better & (least > target)).any() else idle + 1
        best, least = torch.where(better, root, best), torch.fmin(local.residual, least)
    return best, least, local.noise
