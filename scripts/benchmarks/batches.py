"""Many small problems whose scales span 1e4: `minimize_batch` against a loop of pymanopt."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import geoopt
import numpy as np
import pymanopt
import torch
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from torch import Tensor

import torch_riemopt as ro

from . import report
from .solvers import RTOL

#: A loop takes as long for each problem however many there are, so it runs on so many at most.
_LOOPED = 1000


class Family(NamedTuple):
    manifold: geoopt.Manifold
    peer: Any
    start: Tensor
    data: tuple[Tensor, ...]
    #: Of all problems, in torch.
    losses: Callable[..., Tensor]
    #: The loss, gradient and Hessian product of one problem, in NumPy.
    derivatives: tuple[Callable[..., Any], ...]
    #: From a closed form.
    solution: Tensor


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def _scales(count: int) -> Tensor:
    return 10 ** (4 * torch.rand(count, 1, 1, dtype=torch.float64) - 2)


def rotations(count: int) -> Family:
    """Aligns two clouds of 12 points."""
    group, sizes = ro.manifolds.SpecialOrthogonal(), _scales(count).sqrt()
    a = sizes * _normal(count, 12, 3)
    b = a @ group.projx(_normal(count, 3, 3)) + 0.1 * sizes * _normal(count, 12, 3)
    derivatives = (
        lambda x, a, b: ((a @ x - b) ** 2).sum(),
        lambda x, a, b: 2 * a.T @ (a @ x - b),
        lambda x, u, a, b: 2 * a.T @ (a @ u),
    )
    return Family(
        group,
        pymanopt.manifolds.SpecialOrthogonalGroup(3),
        torch.eye(3, dtype=torch.float64).repeat(count, 1, 1),
        (a, b),
        lambda x, a, b: (a @ x - b).square().sum((1, 2)),
        derivatives,
        group.projx(a.mT @ b),
    )


def frames(count: int) -> Family:
    """The two leading eigenvectors of a 10×10 covariance, in order."""
    stiefel, order = geoopt.EuclideanStiefel(), np.array([2.0, 1.0])
    samples, weights = _normal(count, 40, 10) * 0.8 ** torch.arange(10), torch.tensor(order)
    covariances = _scales(count) * samples.mT @ samples / 40
    derivatives = (
        lambda x, c: -(x * (c @ x) * order).sum(),
        lambda x, c: -2 * (c @ x) * order,
        lambda x, u, c: -2 * (c @ u) * order,
    )
    return Family(
        stiefel,
        pymanopt.manifolds.Stiefel(10, 2),
        stiefel.projx(_normal(count, 10, 2)),
        (covariances,),
        lambda x, c: -(x * (c @ x) * weights).sum((1, 2)),
        derivatives,
        torch.linalg.eigh(covariances).eigenvectors[..., [-1, -2]],
    )


def precisions(count: int) -> Family:
    """A Gaussian's 4×4 precision matrix, by its likelihood."""
    samples, inverse = _normal(count, 12, 4), np.linalg.inv
    covariances = _scales(count) * samples.mT @ samples / 12
    derivatives = (
        lambda x, c: (x * c).sum() - np.linalg.slogdet(x)[1],
        lambda x, c: c - inverse(x),
        lambda x, u, c: (i := inverse(x)) @ u @ i,
    )
    return Family(
        geoopt.SymmetricPositiveDefinite(),
        pymanopt.manifolds.SymmetricPositiveDefinite(4),
        torch.eye(4, dtype=torch.float64).repeat(count, 1, 1),
        (covariances,),
        lambda x, c: (x * c).sum((1, 2)) - x.logdet(),
        derivatives,
        covariances.inverse(),
    )


FAMILIES = {"rotations": rotations, "Stiefel": frames, "SPD": precisions}


def unsolved(family: Family, x: Tensor) -> int:
    """An eigenvector has no sign, so entries are compared in size."""
    solution = family.solution[: len(x)]
    errors = (x.detach().abs() - solution.abs()).flatten(1).norm(dim=1)
    return int((~(errors <= 1e-2 * solution.flatten(1).norm(dim=1))).sum())


def ours(family: Family, **options: Any) -> tuple[float, int, Tensor]:
    """The seconds, the count of unsolved problems, and the last norms of the gradients."""
    x, began = geoopt.ManifoldParameter(family.start.clone(), family.manifold), time.perf_counter()
    result = ro.minimize_batch(partial(family.losses, x, *family.data), [x], **options)
    seconds = time.perf_counter() - began
    missed = max(unsolved(family, x), int((~result.converged).sum()))
    return seconds, missed if options.get("max_iter", 1) else 0, result.grad_norm


def loop(family: Family, solver: type) -> tuple[float, int]:
    """The seconds for each problem, and the count of unsolved ones."""
    tolerances = (RTOL * ours(family, max_iter=0)[2])[:_LOOPED].tolist()
    backend, ends = pymanopt.function.numpy(family.peer), []
    (loss, gradient, hessian), began = family.derivatives, time.perf_counter()
    for index, tolerance in enumerate(tolerances):
        data = [each[index].numpy() for each in family.data]
        problem = pymanopt.Problem(
            family.peer,
            backend(_of_one(loss, data)),
            euclidean_gradient=backend(_of_one(gradient, data)),
            euclidean_hessian=backend(_of_two(hessian, data)),
        )
        search = solver(min_gradient_norm=tolerance, min_step_size=1e-16, verbosity=0)
        ends.append(search.run(problem, initial_point=family.start[index].numpy().copy()).point)
    seconds = (time.perf_counter() - began) / len(ends)
    return seconds, unsolved(family, torch.tensor(np.array(ends)))


def _of_one(function: Callable[..., Any], data: list) -> Callable[..., Any]:
    return lambda x: function(x, *data)


def _of_two(function: Callable[..., Any], data: list) -> Callable[..., Any]:
    return lambda x, u: function(x, u, *data)


def against_a_loop(
    repeats: int, counts: tuple[int, ...] = (100, 1000, 10_000, 100_000)
) -> list[str]:
    rows = []
    for name, build in FAMILIES.items():
        torch.manual_seed(1)
        looped = build(min(_LOOPED, max(counts)))
        peers = {kind.__name__: loop(looped, kind) for kind in (TrustRegions, ConjugateGradient)}
        best = min(peers, key=lambda peer: peers[peer][0])
        each, missed = peers[best]
        for count in counts:
            family = looped if count == len(looped.start) else build(count)
            runs = {"rtol": partial(ours, family, rtol=RTOL), "default": partial(ours, family)}
            timers = {label: lambda run=run: run()[0] for label, run in runs.items()}
            seconds = report.medians(timers, repeats if count <= _LOOPED else 1)
            rows.append(
                [
                    name,
                    f"{count:,}",
                    f"{1e3 * seconds['rtol']:.0f}",
                    f"{count * each / seconds['rtol']:.0f}× ({best}, {missed} unsolved)",
                    f"{1e3 * seconds['default']:.0f}",
                    sum(run()[1] for run in runs.values()),
                    f"{report.peak_bytes(runs['rtol']) / 2**20:.1f}",
                ]
            )
    header = [
        "family",
        "problems",
        "ms",
        "faster than the loop",
        "ms with no tolerance",
        "unsolved",
        "MiB",
    ]
    return ["minimize_batch:", report.table(header, rows)]
