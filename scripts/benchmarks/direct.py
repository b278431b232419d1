"""`ro.karcher_mean` and `ro.pca` beside the tools made for those tasks."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse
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


def _spread(rows: int, columns: int, decay: float) -> np.ndarray:
    """Gaussian data whose k-th direction has the spread k^-`decay`, around a mean."""
    random, rank = np.random.default_rng(0), min(rows, columns)
    scores = random.normal(size=(rows, rank)) * np.arange(1.0, rank + 1) ** -decay
    return scores @ np.linalg.qr(random.normal(size=(columns, rank))).Q.T + 0.1 * scores[0, 0]


#: Each gives the data and the count of components. Nothing was tuned on the last eight.
PCA_CASES: dict[str, Callable[[], tuple[np.ndarray, int]]] = {
    "digits": lambda: (load_digits().data, 8),
    "MNIST": lambda: (mnist_pixels(), 16),
    "tall": lambda: (_spread(100_000, 100, 0.5), 10),
    "square": lambda: (_spread(2000, 2000, 0.5), 4),
    "wide": lambda: (_spread(300, 20_000, 0.5), 10),
    "many components": lambda: (_spread(600, 250, 0.5), 150),
    "tall, steep": lambda: (_spread(20_000, 400, 1), 20),
    "square, flat": lambda: (_spread(1500, 1200, 0), 6),
    "wide, steep": lambda: (_spread(1000, 6000, 1), 25),
    "MNIST, many": lambda: (mnist_pixels()[:3000], 200),
    "MNIST, wide": lambda: (mnist_pixels()[::10].copy(), 2),
    "tall, flat": lambda: (_spread(30_000, 250, 0.1), 5),
    "square, steep": lambda: (_spread(1000, 1000, 1.5), 30),
    "wide, flat": lambda: (_spread(700, 4000, 0.1), 3),
    "square, many": lambda: (_spread(1800, 1500, 0.3), 100),
    "small, wide": lambda: (_spread(150, 1500, 0.7), 5),
    "small, square": lambda: (_spread(400, 400, 0.5), 3),
    "small, tall": lambda: (_spread(8000, 60, 0.5), 12),
    "MNIST, square": lambda: (mnist_pixels()[::5].copy(), 6),
    "tall, middling": lambda: (_spread(50_000, 150, 0.7), 8),
    "square, middling": lambda: (_spread(1200, 1400, 0.8), 12),
    "wide, middling": lambda: (_spread(500, 10_000, 0.4), 15),
    "tall, many": lambda: (_spread(2000, 600, 0.5), 120),
    "tiny": lambda: (_spread(250, 300, 0.6), 4),
    "tall, narrow": lambda: (_spread(70_000, 80, 0.6), 6),
    "tall, broad": lambda: (_spread(12_000, 700, 0.4), 10),
    "square, gentle": lambda: (_spread(1600, 1600, 0.35), 9),
    "square, lesser": lambda: (_spread(650, 550, 0.9), 14),
    "wide, lesser": lambda: (_spread(400, 3000, 0.6), 7),
    "wide, long": lambda: (_spread(800, 8000, 0.7), 4),
    "many, square": lambda: (_spread(900, 800, 0.6), 160),
    "many, wide": lambda: (_spread(450, 2500, 0.5), 90),
}
EXACT_SOLVERS = ("arpack", "covariance_eigh", "full")


def _their_fit(data: np.ndarray, k: int, solver: str) -> PCA:
    return PCA(k, svd_solver=solver, random_state=0).fit(data)


def pca(repeats: int) -> list[str]:
    rows, ratios = [], []
    for name, build in PCA_CASES.items():
        data, k = build()
        # A covariance of many thousand features takes minutes, and cannot be the best.
        usable = [s for s in EXACT_SOLVERS if s != "covariance_eigh" or data.shape[1] <= 3000]
        peers = {solver: report.timed(partial(_their_fit, data, k, solver)) for solver in usable}
        first = report.medians(peers, 1)
        timers = {name: peers[name] for name in peers if first[name] <= 3 * min(first.values())}
        ours = report.timed(partial(ro.pca, data, k))
        seconds = report.medians(timers | {"ours": ours}, repeats)
        best = min(timers, key=seconds.__getitem__)
        ratios.append(seconds["ours"] / seconds[best])
        exact = _their_fit(data, k, best).explained_variance_
        error = abs(ro.pca(data, k).explained_variance.numpy() / exact - 1).max()
        shape = f"{name}, {len(data)}×{data.shape[1]}, k = {k}"
        rows.append(
            [shape, f"{1e3 * seconds['ours']:.1f} ms", best, f"{ratios[-1]:.2f}", f"{error:.0e}"]
        )
    rows.append(["**geometric mean**", "", "", f"{report.geometric_mean(ratios):.2f}", ""])
    header = ["data", "ours", "scikit-learn's best", "ours over it", "error of the variances"]
    return ["PCA from the raw data:", report.table(header, rows)]


class _Draws(torch.utils.data.Dataset):
    def __init__(self, count: int) -> None:
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return torch.randn(16, 16), index


def pca_at_scale() -> list[str]:
    small, large = (report.peak_bytes(partial(ro.pca, _Draws(n), 8)) for n in (2000, 20_000))
    random = np.random.default_rng(0)
    places = random.integers(200_000, size=10**6), random.integers(100_000, size=10**6)
    sparse = scipy.sparse.csr_matrix((random.random(10**6), places), (200_000, 100_000))
    return [
        f"Peak memory of `pca` on a Dataset of 16×16 images: {small / 2**20:.1f} MiB for 2,000 and "
        f"{large / 2**20:.1f} MiB for 20,000. Five components of a sparse 200,000×100,000 matrix "
        f"with a million uniform entries: {report.timed(partial(ro.pca, sparse, 5))():.1f} s."
    ]
