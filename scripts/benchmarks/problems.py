"""The 15 problems of Leggio and Scuppa, "Riemannian Gradient Method with Momentum", section 7.

Their definitions are those of the Manopt examples. Each builder draws from torch's global random
state on the default device, in float64.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import geoopt
import torch
from torch import Tensor

import torch_riemopt as ro
from torch_riemopt import manifolds

DOUBLE = torch.float64
Start = list[tuple[Tensor, geoopt.Manifold]]


@dataclass(frozen=True)
class Problem:
    loss: Callable[..., Tensor]
    #: Draws a starting value, with its manifold, for each argument of the loss.
    start: Callable[[], Start]
    #: An independent measure, at a solution, of how far it is from optimal; near 0 at the optimum.
    gap: Callable[..., float]
    device: torch.device = field(default_factory=lambda: torch.empty(0).device)

    def parameters(self, seed: int) -> list[geoopt.ManifoldParameter]:
        torch.manual_seed(1000 + seed)
        with self.device:
            return [geoopt.ManifoldParameter(x.detach().clone(), m) for x, m in self.start()]


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=DOUBLE)


def sym(a: Tensor) -> Tensor:
    return (a + a.mT) / 2


def on(manifold: geoopt.Manifold, *shape: int) -> tuple[Tensor, geoopt.Manifold]:
    return manifold.projx(normal(*shape)), manifold


def rotations(count: int) -> Tensor:
    return manifolds.SpecialOrthogonal().projx(normal(count, 3, 3))


def second_difference(n: int) -> Tensor:
    beside = torch.ones(n - 1, dtype=DOUBLE)
    return 2 * torch.eye(n, dtype=DOUBLE) - beside.diag(1) - beside.diag(-1)


def sparse_weights(n: int) -> Tensor:
    upper = (normal(n, n).abs() * (torch.rand(n, n) < 0.1)).triu()
    return upper + upper.triu(1).mT


def lowest_eigenvalue(a: Tensor) -> float:
    return float(torch.linalg.eigvalsh(a)[0])


def known_optimum(
    loss: Callable[..., Tensor], start: Callable[[], Start], optimum: Callable[[], Tensor | float]
) -> Problem:
    return Problem(loss, start, lambda *x: abs(float(loss(*x) - optimum())))


def intrinsic_mean(n: int, m: int = 50) -> Problem:
    centre = (1 + 0.1 * normal(n)).clamp_min(0.1).diag()
    data = ro.linalg.clamp_eigenvalues(centre + 0.01 * sym(normal(m, n, n)), min=0.01)

    def loss(x: Tensor) -> Tensor:
        inverse = torch.linalg.inv(torch.linalg.cholesky(x))
        return torch.linalg.eigvalsh(inverse @ data @ inverse.mT).log().square().sum() / (2 * m)

    def gap(x: Tensor) -> float:
        # The analytic gradient's norm bounds the distance to the mean.
        whiten = ro.linalg.inv_sqrtm(x)
        return float(ro.linalg.logm(whiten @ data @ whiten).mean(0).norm())

    spd = geoopt.SymmetricPositiveDefinite()
    return Problem(loss, lambda: [(data[int(torch.randint(m, ()))], spd)], gap)


def sparse_pca(n: int, p: int, m: int, gamma: float = 1.0) -> Problem:
    a = normal(p, n)

    def loss(x: Tensor) -> Tensor:
        return -((a.mT @ x).abs() - gamma).relu().square().sum() / 2

    def gap(x: Tensor) -> float:
        # There is no certificate: stationarity by the analytic gradient, and the lower bound.
        scores = a.mT @ x
        gradient = -a @ (scores.sign() * (scores.abs() - gamma).relu())
        bound = -torch.linalg.svdvals(a)[:m].square().sum() / 2
        return float(max((gradient - x @ sym(x.mT @ gradient)).norm(), bound - loss(x)))

    return Problem(loss, lambda: [on(geoopt.EuclideanStiefel(), p, m)], gap)


def sphere_packing(n: int, epsilon: float = 0.0015) -> Problem:
    rows, columns = torch.triu_indices(n, n, 1)

    def loss(x: Tensor) -> Tensor:
        return epsilon * torch.logsumexp((x @ x.mT)[rows, columns] / epsilon, 0)

    def gap(x: Tensor) -> float:
        # Fejes Tóth's bound on the largest inner product, which n = 4, 6 and 12 attain.
        bound = (math.tan(math.pi * n / (6 * (n - 2))) ** -2 - 1) / 2
        return abs(float((x @ x.mT)[rows, columns].max()) - bound)

    return Problem(loss, lambda: [on(geoopt.Sphere(), n, 3)], gap)


def invariant_subspace(n: int) -> Problem:
    a = sym(normal(n, n))
    return known_optimum(
        lambda x: -(x * (a @ x)).sum() / 2,
        lambda: [on(manifolds.Grassmann(), n, 3)],
        lambda: -torch.linalg.eigvalsh(a)[-3:].sum() / 2,
    )


def matrix_completion(n: int, rank: int, m: int) -> Problem:
    manifold = manifolds.FixedRank(m, n, rank)

    def with_spectrum(low: float, high: float) -> Tensor:
        bases = torch.cat([torch.linalg.qr(normal(size, rank)).Q for size in (m, n)])
        return bases * (low + (high - low) * torch.rand(rank, dtype=DOUBLE)).sqrt()

    truth = manifold.to_dense(with_spectrum(0.5, 1))
    seen = torch.randperm(m * n)[: 5 * rank * (m + n - rank)]
    rows, columns = seen // n, seen % n
    observed = truth[rows, columns]

    def loss(x: Tensor) -> Tensor:
        # Gathering factors takes `rank` numbers an entry, so a dense mask is cheaper by product.
        dense = len(seen) * rank > 10 * m * n
        entries = manifold.to_dense(x).take(seen) if dense else manifold.entries(x, rows, columns)
        return (entries - observed).square().sum() / 2

    return Problem(
        loss,
        lambda: [(with_spectrum(0, 0.001), manifold)],
        lambda x: float((manifold.to_dense(x) - truth).norm() / truth.norm()),
    )


def elliptope(a: Tensor, rank: int) -> Problem:
    def gap(y: Tensor) -> float:
        return max(0.0, -lowest_eigenvalue(a - (y * (a @ y)).sum(-1).diag()))

    return Problem(
        lambda y: (y * (a @ y)).sum() / 2, lambda: [on(geoopt.Sphere(), len(a), rank)], gap
    )


def max_cut(n: int, rank: int = 2) -> Problem:
    weights = sparse_weights(n)
    return elliptope((weights - weights.sum(-1).diag()) / 2, rank)


def elliptope_sdp(n: int) -> Problem:
    return elliptope(sparse_weights(n), math.ceil(math.sqrt(8 * n + 1) / 2))


def truncated_svd(n: int, m: int, p: int) -> Problem:
    a = normal(m, n)
    return known_optimum(
        lambda u, v: -(u.mT @ a @ v).square().sum() / 2,
        lambda: [on(manifolds.Grassmann(), m, p), on(manifolds.Grassmann(), n, p)],
        lambda: -torch.linalg.svdvals(a)[:p].square().sum() / 2,
    )


def generalized_procrustes(m: int, count: int) -> Problem:
    clouds = rotations(count) @ normal(3, m) + 0.3 * normal(count, 3, m)

    def gap(r: Tensor, a: Tensor) -> float:
        stacked = clouds.reshape(-1, m)
        c = stacked @ stacked.mT
        multipliers = sym((c @ r.reshape(-1, 3)).reshape(-1, 3, 3) @ r.mT)
        deficit = -lowest_eigenvalue(torch.block_diag(*multipliers) - c) / float(c.norm())
        return max(deficit, float((a - (r.mT @ clouds).mean(0)).norm()))

    return Problem(
        lambda r, a: (r @ a - clouds).square().sum() / (2 * count),
        lambda: [on(manifolds.SpecialOrthogonal(), count, 3, 3), on(geoopt.Euclidean(), 3, m)],
        gap,
    )


def radio_calibration(stations: int, k: int) -> Problem:
    station = torch.arange(stations).repeat_interleave(k)
    baselines = station[:, None] < station
    shape = (stations * k, k)
    gains = torch.complex(0.2 * torch.rand(shape, dtype=DOUBLE), torch.rand(shape, dtype=DOUBLE))
    clean = gains @ gains.mH * baselines
    noise = torch.randn_like(clean) * baselines

    def stacked_norm(blocks: Tensor) -> Tensor:
        return torch.linalg.matrix_norm(blocks.reshape(-1, k), 2)

    seen = clean + noise * stacked_norm(clean) / stacked_norm(noise) / 100

    def loss(x: Tensor) -> Tensor:
        return torch.view_as_real(seen - x @ x.mH * baselines).square().sum()

    return Problem(
        loss,
        lambda: [(torch.complex(normal(*shape), normal(*shape)), geoopt.Euclidean())],
        # The true gains are feasible, so the optimum is no worse than they are.
        lambda x: max(0.0, float(loss(x) - loss(gains))),
    )


def essential_svd(count: int) -> Problem:
    cross = torch.tensor([[0, -1, 0], [1, 0, 0], [0, 0, 0]], dtype=DOUBLE)
    data = rotations(count) @ cross @ rotations(count)
    return known_optimum(
        lambda r, s: (r.mT @ cross @ s - data).square().sum() / 2,
        lambda: [on(manifolds.SpecialOrthogonal(), count, 3, 3) for _ in range(2)],
        lambda: 0.0,
    )


def stochastic_denoising(n: int) -> Problem:
    clean = geoopt.BirkhoffPolytope().projx(normal(n, n).abs())
    a = sym((clean + normal(n, n) / n**2).clamp_min(0.01))
    centring = torch.eye(n, dtype=DOUBLE) - 1 / n
    return Problem(
        lambda x: (x - a).square().sum() / 2,
        lambda: [on(manifolds.SymmetricDoublyStochastic(), n, n)],
        # The optimum, as long as its entries are positive.
        lambda x: float((x - centring @ a @ centring - 1 / n).norm()),
    )


def generalized_eigenvalues(n: int) -> Problem:
    a, b = sym(normal(n, n)), second_difference(n)
    manifold, whiten = manifolds.GeneralizedGrassmann(b), ro.linalg.inv_sqrtm(b)
    return known_optimum(
        lambda x: -(x * (a @ x)).sum(),
        lambda: [on(manifold, n, 3)],
        lambda: -torch.linalg.eigvalsh(whiten @ a @ whiten)[-3:].sum(),
    )


def nonlinear_eigenspace(n: int, k: int) -> Problem:
    laplacian = second_difference(n)
    inverse = torch.linalg.inv(laplacian)

    def loss(x: Tensor) -> Tensor:
        density = x.square().sum(-1)
        return (x * (laplacian @ x)).sum() / 2 + density @ inverse @ density / 4

    def hamiltonian(x: Tensor) -> Tensor:
        return laplacian + (inverse @ x.square().sum(-1)).diag()

    def start() -> Start:
        x, manifold = on(manifolds.Grassmann(), n, k)
        return [(torch.linalg.eigh(hamiltonian(x)).eigenvectors[:, :k].contiguous(), manifold)]

    def gap(x: Tensor) -> float:
        h = hamiltonian(x)
        return float((x * (h @ x)).sum() - torch.linalg.eigvalsh(h)[:k].sum()) / 2

    return Problem(loss, start, gap)


def _single(*sizes: int) -> list[tuple[int, ...]]:
    return [(size,) for size in sizes]


#: Each problem's builder, and its arguments at the paper's sizes a to e.
PROBLEMS: dict[str, tuple[Callable[..., Problem], list[tuple[int, ...]]]] = {
    "KM": (intrinsic_mean, _single(50, 100, 200, 500, 1000)),
    "SPCA": (
        sparse_pca,
        [(100, 10, 2), (500, 15, 5), (1000, 30, 10), (2000, 60, 20), (5000, 1500, 50)],
    ),
    "SP": (sphere_packing, _single(8, 12, 24, 50, 100)),
    "DIS": (invariant_subspace, _single(128, 500, 1000, 2000, 5000)),
    "LRMC": (
        matrix_completion,
        [(100, 10, 20), (500, 15, 50), (1000, 30, 100), (2000, 60, 200), (5000, 150, 500)],
    ),
    "MC": (max_cut, _single(20, 100, 300, 1000, 5000)),
    "TSVD": (
        truncated_svd,
        [(60, 42, 5), (100, 60, 7), (200, 70, 8), (500, 80, 10), (1000, 100, 15)],
    ),
    "GP": (generalized_procrustes, [(10, 50), (50, 100), (50, 500), (100, 1000), (500, 5000)]),
    "RIC": (radio_calibration, [(10, 2), (20, 3), (50, 5), (100, 10), (200, 20)]),
    "ESVD": (essential_svd, _single(10, 100, 1000, 10_000, 100_000)),
    "DSD": (stochastic_denoising, _single(50, 100, 200, 500, 1000)),
    "ESDP": (elliptope_sdp, _single(100, 200, 500, 1000, 2000)),
    "PDIM": (intrinsic_mean, [(2, 20), (5, 50), (10, 100), (20, 200), (50, 500)]),
    "GEC": (generalized_eigenvalues, _single(32, 64, 128, 256, 512)),
    "NE": (nonlinear_eigenspace, [(50, 5), (100, 10), (200, 20), (500, 50), (1000, 100)]),
}


def build(name: str, size: str) -> Problem:
    builder, sizes = PROBLEMS[name]
    torch.manual_seed(0)
    return builder(*sizes["abcde".index(size)])
