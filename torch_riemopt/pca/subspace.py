"""The leading eigenvectors of a symmetric operator, by a momentum method with exact steps.

Each iteration takes the best subspace within the span of the point, its gradient and the earlier
steps. With the last step alone that is Knyazev's LOBPCG; keeping a few more saves products.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

EPS = sys.float_info.epsilon
#: Eigenvalues below this share of the largest are lost in its rounding, and wait for a later stage.
RANGE = 1e-6


class Spectrum(NamedTuple):
    """Falling eigenvalues, with their vectors as columns."""

    values: Tensor
    vectors: Tensor
    converged: bool = True


def spectrum_of(matrix: Tensor, count: int) -> Spectrum:
    values, vectors = torch.linalg.eigh(matrix)
    return Spectrum(values[-count:].flip(0), vectors[:, -count:].flip(1))


def room_for(width: int) -> int:
    """How many vectors the iteration keeps before it starts again from the best."""
    return max(5 * width, 60)


def random_block(rows: int, columns: int, like: Tensor, seed: int = 0) -> Tensor:
    generator = torch.Generator(like.device).manual_seed(seed)
    return like.new_empty(rows, columns).normal_(generator=generator)


def without(basis: Tensor, block: Tensor) -> Tensor:
    """`block` less its part in the span of `basis`. A second round removes the first's rounding."""
    for _ in range(2 if basis.shape[1] else 0):
        block = block.addmm(basis, basis.mT @ block, alpha=-1)
    return block


def _new_directions(bases: list[Tensor], block: Tensor) -> Tensor:
    """An orthonormal basis of what `block` adds to `bases`, without what is only rounding."""
    block = block / torch.linalg.vector_norm(block, dim=0).clamp_min(sys.float_info.min)
    for least in (1e-13, 0.25):
        for basis in bases:
            block = block.addmm(basis, basis.mT @ block, alpha=-1)
        squares, turn = torch.linalg.eigh(block.mT @ block)
        kept = squares > least
        block = block @ (turn[:, kept] * squares[kept].rsqrt())
    return block


def iterate(
    apply: Operator,
    start: Tensor,
    count: int,
    *,
    locked: Tensor,
    noise: Callable[[Tensor], Tensor],
    tol: float,
    products: int,
    report: Callable[[float, float], None],
) -> Spectrum:
    """At most `products` of `apply`, on blocks as wide as `start` and orthogonal to `locked`.

    `noise` gives the rounding of the data along each column. `report` gets the variance kept and
    the residual after each iteration.
    """
    size, width = start.shape
    room = min(room_for(width), size - locked.shape[1])
    # Held as rows, so that a part of them is contiguous.
    basis, images = start.new_empty(2, room, size)
    small, used = start.new_zeros(room, room), 0
    block, previous = _new_directions([locked], start), start[:0, :0]
    for _ in range(max(products, 1)):
        new, used = slice(used, used + block.shape[1]), used + block.shape[1]
        basis[new], images[new] = block.mT, apply(block).mT
        small[new, :used] = images[new] @ basis[:used].mT
        values, turn, _ = spectrum_of(small[:used, :used], used)
        vectors = (turn[:, :width].mT @ basis[:used]).mT
        residuals = (turn[:, :width].mT @ images[:used]).mT.addcmul_(
            vectors, values[:width], value=-1
        )
        norms, top = torch.linalg.vector_norm(residuals, dim=0), values[0].abs()
        enough = (tol / count**0.5 * values[:width]).maximum(
            30 * EPS * top + noise(vectors) * top.sqrt()
        )
        open_ = norms > enough
        wanted = values[:count] >= RANGE * top
        errors = torch.where(wanted, norms[:count] / values[:count], 0).nan_to_num(0)
        kept, error, unmet = torch.stack(
            [values[:count].sum(), errors.norm(), (open_[:count] & wanted).sum()]
        ).tolist()
        report(kept, error)
        if not unmet:
            break
        if used + int(open_.sum()) > room >= 3 * width:
            # Start again from the best vectors and the last step.
            last = torch.nn.functional.pad(previous, (0, 0, 0, used - len(previous)))
            turn = turn[:, : 2 * width if room >= 4 * width else width]
            turn = torch.cat([turn, _new_directions([turn], last)], 1)
            old, used = used, turn.shape[1]
            basis[:used], images[:used] = turn.mT @ basis[:old], turn.mT @ images[:old]
            lower = small[:old, :old].tril()
            small[:used, :used] = turn.mT @ (lower + lower.tril(-1).mT) @ turn
            turn = torch.eye(used, dtype=start.dtype, device=start.device)
        previous = turn[:, :width]
        block = _new_directions([locked, basis[:used].mT], residuals[:, open_])[:, : room - used]
        if not block.shape[1]:
            break
    return Spectrum(values[:count], vectors[:, :count], not unmet)
