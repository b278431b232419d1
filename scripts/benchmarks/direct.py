"""`ro.karcher_mean` and `ro.pca` beside the tools made for those tasks."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from pyriemann.geometry.base import invsqrtm, logm
from pyriemann.geometry.mean import mean_riemann
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from torch import Tensor

import torch_riemopt as ro

from . import report
from .speed_problems import mnist_pixels

RESIDUAL = 1e-8


def covariances(count: int, n: int, samples: int) -> np.ndarray:
    """Sample covariances of mixed sources, whose powers vary from matrix to matrix."""
    random = np.random.default_rng(0)
    sources = random.normal(size=(count, n, samples)) * random.lognormal(0, 0.5, (count, n, 1))
    signals = (np.eye(n) + random.normal(size=(n, n)) / n**0.5 / 2) @ sources
    return signals @ signals.swapaxes(1, 2) / samples


def residual(mean: np.ndarray, matrices: np.ndarray) -> float:
    whiten = invsqrtm(mean)
    return float(np.linalg.norm(logm(whiten @ matrices @ whiten).mean(0)))


def their_mean(matrices: np.ndarray, iterations: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return mean_riemann(matrices, tol=0, maxiter=iterations)


def karcher(repeats: int) -> list[str]:
    rows, ratios = [], []
    for count, n, samples in [
        (10, 3, 10),
        (100, 8, 32),
        (200, 22, 250),
        (100, 64, 128),
        (20, 128, 256),
    ]:
        matrices = covariances(count, n, samples)
        # pyRiemann is told the fewest iterations that suffice, so it pays for no final check.
        enough = (
            k for k in range(1, 100) if residual(their_mean(matrices, k), matrices) <= RESIDUAL
        )
        solvers = {
            "ours": partial(ro.karcher_mean, matrices, tol=RESIDUAL),
            "theirs": partial(their_mean, matrices, next(enough, 100)),
        }
        seconds = report.medians({k: report.timed(s) for k, s in solvers.items()}, repeats)
        ratios.append(seconds["theirs"] / seconds["ours"])
        residuals = " / ".join(
            f"{residual(np.asarray(s()), matrices):.0e}" for s in solvers.values()
        )
        rows.append(
            [
                f"{count} of {n}×{n}",
                f"{1e3 * seconds['ours']:.1f} ms",
                f"{ratios[-1]:.1f}×",
                residuals,
            ]
        )
    rows.append(["**geometric mean**", "", f"{report.geometric_mean(ratios):.1f}×", ""])
    return [
        f"The Karcher mean to a residual of {RESIDUAL:g}:",
        report.table(["matrices", "ours", "pyRiemann over ours", "residuals"], rows),
    ]


def by_eigh(data: Tensor, k: int) -> Tensor:
    """Of the smaller of the two Gram matrices."""
    centred = data - data.mean(0)
    if len(data) >= data.shape[1]:
        return torch.linalg.eigh(centred.mT @ centred).eigenvectors[:, -k:].mT
    values, vectors = torch.linalg.eigh(centred @ centred.mT)
    return (vectors[:, -k:] / values[-k:].sqrt()).mT @ centred


def by_sklearn(data: Tensor, k: int, solver: str) -> Tensor:
    return torch.tensor(
        PCA(k, svd_solver=solver, random_state=0).fit(data.numpy()).components_.copy()
    )


PCA_SOLVERS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "ro.pca": lambda data, k: ro.pca(data, k).components,
    "scikit-learn, auto": partial(by_sklearn, solver="auto"),
    "scikit-learn, arpack": partial(by_sklearn, solver="arpack"),
    "eigh": by_eigh,
    "lobpcg": lambda data, k: torch.lobpcg(data.mT.cov(), k, tol=1e-10)[1].mT,
}


def pca(repeats: int) -> list[str]:
    torch.manual_seed(0)
    decay = torch.arange(1, 3001, dtype=torch.float64) ** -0.5
    cases = {
        "digits 1797×64, k = 8": (torch.tensor(load_digits().data), 8),
        "MNIST 5000×784, k = 16": (torch.tensor(mnist_pixels()), 16),
        "synthetic 3000×3000, k = 4": (torch.randn(3000, 3000, dtype=torch.float64) * decay, 4),
    }
    rows = []
    for name, (data, k) in cases.items():
        solvers = {label: partial(solver, data, k) for label, solver in PCA_SOLVERS.items()}
        timers = {label: report.timed(solver) for label, solver in solvers.items()}
        seconds, exact = report.medians(timers, math.ceil(repeats / 2)), by_eigh(data, k)
        found = {label: solver() for label, solver in solvers.items()}
        errors = {label: (v - v @ exact.mT @ exact).norm() for label, v in found.items()}
        rows.append([name, *(f"{1e3 * seconds[s]:.1f} ({errors[s]:.0e})" for s in solvers)])
    return [
        "PCA from the raw data, in ms, with (the distance from eigh's subspace):",
        report.table(["data", *PCA_SOLVERS], rows),
    ]
