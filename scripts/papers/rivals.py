"""The iterations that the papers compare with. Each yields its iterates, without the start."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torch_riemopt.linalg import expm, inv_sqrtm, logm, sqrtm

from .common import squared_distances, sym


def _function_of(a: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    values, vectors = torch.linalg.eigh(a)
    return vectors * function(values).unsqueeze(-2) @ vectors.mT


def _richardson_step(whitened: Tensor) -> float:
    values = torch.linalg.eigvalsh(whitened)
    condition = (values[:, -1] / values[:, 0]).clamp_min(1 + 1e-8)
    return 2 / float(((condition + 1) * condition.log() / (condition - 1)).sum())


def richardson(matrices: Tensor, x: Tensor) -> Iterator[Tensor]:
    """Bini and Iannazzo, "Computing the Karcher mean of symmetric positive definite matrices"."""
    while True:
        root, whiten = sqrtm(x), inv_sqrtm(x)
        whitened = whiten @ matrices @ whiten
        x = sym(root @ expm(_richardson_step(whitened) * logm(whitened).sum(0)) @ root)
        yield x


def majorization_minimization(matrices: Tensor, x: Tensor) -> Iterator[Tensor]:
    """Zhang, "A majorization-minimization algorithm for computing the Karcher mean of positive
    definite matrices"."""
    roots, whiten = sqrtm(matrices), inv_sqrtm(matrices)

    def weight(sign: int, c: Tensor) -> Tensor:
        return ((c.log().square() + 1).sqrt() + sign * c.log()) * c**-sign

    while True:
        seen = whiten @ x @ whiten
        p = (whiten @ _function_of(seen, partial(weight, 1)) @ whiten).sum(0)
        half = sqrtm((roots @ _function_of(seen, partial(weight, -1)) @ roots).sum(0))
        x = sym(half @ inv_sqrtm(half @ p @ half) @ half)
        yield x


def euclidean_bb(matrices: Tensor, x: Tensor) -> Iterator[Tensor]:
    """BB on the Euclidean gradient and product, with the exponential map to stay definite."""
    whiten, before = inv_sqrtm(x), None
    # A first step as long as Richardson's, in the units of the Euclidean gradient.
    step = (
        _richardson_step(whiten @ matrices @ whiten) / 2 * float(torch.linalg.eigvalsh(x)[0]) ** 2
    )
    while True:
        tracked = x.clone().requires_grad_()
        gradient = torch.autograd.grad(squared_distances(tracked, matrices), tracked)[0]
        if before is not None:
            s, y = x - before[0], gradient - before[1]
            step = float(s.square().sum() / (s * y).sum()) if (s * y).sum() > 0 else step
        before, root, whiten = (x, gradient), sqrtm(x), inv_sqrtm(x)
        x = sym(root @ expm(-step * whiten @ gradient @ whiten) @ root)
        yield x


def gurvits(a: Tensor, x: Tensor) -> Iterator[Tensor]:
    """Scales the operator from the left and from the right in turn. X is the right one's square.

    Gurvits, "Classical complexity and quantum entanglement".
    """
    while True:
        x = sym((a.mT @ (a @ x @ a.mT).sum(0).inverse() @ a).sum(0).inverse())
        yield x
