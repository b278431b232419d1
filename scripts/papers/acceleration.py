"""Alimisis, Orvieto, Bécigneul and Lucchi, section 6: RAGDsDR against gradient descent."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import geoopt
import torch
from torch import Tensor

import torch_riemopt as ro
from benchmarks.report import table

from .common import Trace, conditioned, draw, fixed_step, squared_distances, trace, trace_of
from .rivals import gurvits

TARGET = 1e-8


def compare(
    loss: Callable[[Tensor], Tensor],
    start: Tensor,
    manifold: geoopt.Manifold,
    error: Callable[[Tensor], float],
    lipschitz: float,
    strong_convexity: float | None = None,
) -> dict[str, Trace]:
    accelerated = partial(ro.RAGDsDR.published, lipschitz=lipschitz)
    methods = {
        "gradient descent": fixed_step(1 / lipschitz),
        "search": partial(accelerated, coupling="search"),
        "fixed": partial(accelerated, coupling="fixed"),
    }
    if strong_convexity is not None:
        methods["RAGD"] = partial(ro.RAGD, lipschitz=lipschitz, strong_convexity=strong_convexity)
    return {
        name: trace(loss, start, manifold, error, method, 5000, enough=TARGET)
        for name, method in methods.items()
    }


def rayleigh(d: int) -> dict[str, Trace]:
    b = torch.randn(d, d + d // 20)
    a, sphere = b @ b.mT / d, geoopt.SphereExact()
    least, *_, largest = torch.linalg.eigvalsh(a).tolist()

    def loss(x: Tensor) -> Tensor:
        return -(x @ (a @ x)) / 2

    start = sphere.projx(torch.randn(d))
    return compare(loss, start, sphere, lambda x: float(loss(x)) + largest / 2, largest, least)


def operator_scaling(d: int) -> dict[str, Trace]:
    """The paper gives no data. Two matrices are the fewest that make the problem hard."""
    a = torch.randn(2, d, d)

    def loss(x: Tensor) -> Tensor:
        return (a @ x @ a.mT).sum(0).logdet() - x.logdet()

    def imbalance(x: Tensor) -> float:
        b = ro.linalg.inv_sqrtm((a @ x @ a.mT).sum(0)) @ a @ ro.linalg.sqrtm(x)
        return float(((b.mT @ b).sum(0) - torch.eye(d)).square().sum())

    start = torch.eye(d)
    rival = trace_of(gurvits(a, start), imbalance(start), imbalance, 5000, TARGET)
    return compare(loss, start, geoopt.SymmetricPositiveDefinite(), imbalance, 1.0) | {
        "Gurvits": rival
    }


def karcher_mean(n: int) -> dict[str, Trace]:
    matrices = conditioned(n, n, 1e6)

    def loss(x: Tensor) -> Tensor:
        return squared_distances(x, matrices) / (2 * n)

    optimum, spd = loss(ro.karcher_mean(matrices)), geoopt.SymmetricPositiveDefinite()
    return compare(loss, matrices.mean(0), spd, lambda x: float(loss(x) - optimum), 5.0, 1.0)


def run(full: bool, folder: Path) -> list[str]:
    d, scaling, n = (2000, 50, 100) if full else (500, 20, 30)
    results = {
        f"Rayleigh {d}": rayleigh(d),
        f"operator scaling {scaling}": operator_scaling(scaling),
        f"Karcher mean {n}": karcher_mean(n),
    }
    draw(results, ["f - f*", "imbalance", "f - f*"], folder / "acceleration.png")

    def cell(result: Trace) -> str:
        k = result.reaches(TARGET)
        return (
            f"stopped at {result.errors[-1]:.0e}"
            if k is None
            else f"{k} ({result.seconds[k]:.2g} s)"
        )

    return [
        f"Iterations and time to an error of {TARGET:g}.",
        table(
            ["problem", "gradient descent", "RAGDsDR, search", "RAGDsDR, fixed", "RAGD or Gurvits"],
            ([name, *map(cell, traces.values())] for name, traces in results.items()),
        ),
    ]
