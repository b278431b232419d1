"""What the optimizers spend around the closure, in time and in memory."""

import time
from collections.abc import Callable
from functools import partial

import geoopt
import psutil
import torch
from torch import Tensor, nn

import torch_riemopt as ro

from . import report
from .race import build
from .solvers import RTOL
from .speed_problems import MNIST

Method = Callable[..., torch.optim.Optimizer]


def iteration_in_passes(repeats: int) -> list[str]:
    problem = build(MNIST)
    loss = problem.torch_loss()

    def start() -> Tensor:
        return geoopt.ManifoldParameter(torch.tensor(problem.start), geoopt.Stiefel())

    def bare() -> float:
        x, began = start(), time.perf_counter()
        for _ in range(50):
            x.grad = None
            loss(x).backward()
        return (time.perf_counter() - began) / 50

    def iteration(method: Method) -> float:
        x = start()
        history = ro.minimize(lambda: loss(x), [x], method, rtol=RTOL).history
        return (history[-1].seconds - history[0].seconds) / history[-1].iteration

    methods = (ro.RGMM, ro.RiemannianBB, ro.RiemannianLBFGS)
    timers = {"bare": bare} | {m.__name__: partial(iteration, m) for m in methods}
    seconds = report.medians(timers, 3 * repeats)
    one_pass = seconds.pop("bare")
    return [
        f"An iteration on {MNIST}, rejected trials included, in bare passes of "
        f"{1e3 * one_pass:.2f} ms: "
        + ", ".join(f"{name} {each / one_pass:.2f}" for name, each in seconds.items())
        + "."
    ]


class Stream:
    """Minibatch steps on `count` orthogonal float32 weights. Each batch has a noisy target."""

    def __init__(
        self, method: Method, count: int, shape: tuple[int, int], manifold: type = geoopt.Stiefel
    ) -> None:
        torch.manual_seed(0)
        starts = torch.linalg.qr(torch.randn(count, *shape)).Q
        self.weights = [geoopt.ManifoldParameter(x.contiguous(), manifold()) for x in starts]
        self.targets = (torch.randn(count, *shape) + torch.randn(7, count, *shape)) / shape[
            0
        ] ** 0.5
        self.optimizer, self.steps, self.in_closure = method(self.weights), 0, 0.0
        # RGMM and RiemannianBB need a few batches to settle into their minibatch step.
        self.seconds_per_step(10)

    def closure(self) -> Tensor:
        began = time.perf_counter()
        self.optimizer.zero_grad()
        with torch.enable_grad():
            loss = (torch.stack(self.weights) - self.targets[self.steps % 7]).square().sum()
        loss.backward()
        self.in_closure += time.perf_counter() - began
        return loss

    def seconds_per_step(self, steps: int = 10) -> float:
        """Without the closure."""
        self.in_closure, began = 0.0, time.perf_counter()
        for _ in range(steps):
            self.optimizer.step(self.closure)
            self.steps += 1
        return (time.perf_counter() - began - self.in_closure) / steps

    def peak_bytes(self) -> int:
        """The most that torch has allocated during one step, with the closure."""
        return report.peak_bytes(partial(self.seconds_per_step, 1))


def against_adam(repeats: int) -> list[str]:
    adam, size = geoopt.optim.RiemannianAdam, (200, (32, 32))
    peers = {
        f"RiemannianAdam on {manifold.__name__}": Stream(adam, *size, manifold)
        for manifold in (geoopt.CanonicalStiefel, geoopt.EuclideanStiefel)
    }
    streams = {m.__name__: Stream(m, *size) for m in (ro.RGMM, ro.RiemannianBB)} | peers
    seconds = report.medians({name: s.seconds_per_step for name, s in streams.items()}, repeats)
    best = min(seconds[name] for name in peers)
    return [
        "Optimizer time of a minibatch step on 200 orthogonal 32×32 weights, closure excluded:",
        report.table(
            ["optimizer", "ms", "over the faster Adam"],
            ([name, f"{1e3 * each:.1f}", f"{each / best:.2f}"] for name, each in seconds.items()),
        ),
    ]


def growth(repeats: int) -> list[str]:
    cases = {
        "1,000 to 10,000 rows × 16": [(1, (1000, 16)), (1, (10_000, 16))],
        "10,000 to 100,000 rows × 16": [(1, (10_000, 16)), (1, (100_000, 16))],
        "20 to 200 weights of 32×32": [(20, (32, 32)), (200, (32, 32))],
        "200 to 2,000 weights of 32×32": [(200, (32, 32)), (2000, (32, 32))],
    }
    rows = []
    for name, sizes in cases.items():
        small, large = (Stream(ro.RGMM, *size) for size in sizes)
        seconds = report.medians(
            {"a": small.seconds_per_step, "b": large.seconds_per_step}, 3 * repeats
        )
        memory = large.peak_bytes() / small.peak_bytes()
        rows.append([name, f"{seconds['b'] / seconds['a']:.1f}×", f"{memory:.1f}×"])
    return ["Growth of a step of RGMM:", report.table(["size", "time", "peak memory"], rows)]


def memory_over_time(steps: int = 10_000) -> list[str]:
    stream, resident = Stream(ro.RGMM, 1, (256, 16)), []
    for count in (steps // 10, steps):
        stream.seconds_per_step(count)
        resident.append(psutil.Process().memory_info().rss)
    change = (resident[1] - resident[0]) / 1024
    return [f"Resident memory over {steps:,} steps of RGMM, after a warm-up: {change:+.0f} KiB."]


def _with_gradients(count: int, shape: tuple[int, int], manifold: type | None) -> list[Tensor]:
    starts = [x.clone() for x in torch.linalg.qr(torch.randn(count, *shape)).Q.contiguous()]
    weights = [geoopt.ManifoldParameter(x, manifold and manifold()) for x in starts]
    for weight in weights:
        weight.grad = torch.randn_like(weight)
    return weights


def one_pass(repeats: int) -> list[str]:
    def peak(method: Method, weights: list[Tensor]) -> int:
        def run() -> None:
            optimizer = method(weights)
            optimizer.step()
            optimizer.step()

        # The weights and their gradients were there before.
        return report.peak_bytes(run) + 2 * sum(weight.nbytes for weight in weights)

    rows = []
    for size in [(200, (32, 32)), (1, (768, 768)), (1, (30_000, 64)), (1, (784, 128))]:
        methods = {"ours": ro.StochasticMomentum, "geoopt": geoopt.optim.RiemannianAdam}
        steps = {
            n: m(_with_gradients(*size, geoopt.EuclideanStiefel)).step for n, m in methods.items()
        }
        seconds = report.medians(
            {name: report.timed(step) for name, step in steps.items()}, 3 * repeats
        )
        ours = peak(ro.StochasticMomentum, _with_gradients(*size, geoopt.EuclideanStiefel))
        adam = peak(torch.optim.Adam, _with_gradients(*size, None))
        times = f"{1e3 * seconds['ours']:.1f}", f"{seconds['ours'] / seconds['geoopt']:.2f}"
        rows.append([f"{size[0]} of {size[1][0]}×{size[1][1]}", *times, f"{ours / adam:.2f}"])
    header = ["weights", "ms", "time over geoopt's Adam", "peak memory over torch's Adam"]
    return ["A step of StochasticMomentum:", report.table(header, rows)]


def drift(steps: int = 20_000) -> list[str]:
    weights = [
        w for shape in [(64, 64), (256, 16)] for w in _with_gradients(1, shape, geoopt.Stiefel)
    ]
    optimizer = ro.StochasticMomentum(weights)
    for _ in range(steps):
        for weight in weights:
            weight.grad.normal_()
        optimizer.step()
    grams = [w.detach().double().mT @ w.detach().double() for w in weights]
    error = max(float((gram - torch.eye(len(gram))).abs().max()) for gram in grams)
    return [f"max |WᵀW - I| after {steps:,} float32 steps of StochasticMomentum: {error:.0e}."]


def line_search_memory() -> list[str]:
    def peak(minibatch: bool | None) -> float:
        torch.manual_seed(0)
        layers = [ro.orthogonal(nn.Linear(784, 256)), nn.Tanh(), ro.orthogonal(nn.Linear(256, 256))]
        model = nn.Sequential(*layers, nn.Tanh(), nn.Linear(256, 512))

        def run() -> None:
            optimizer = ro.RGMM(model.parameters(), minibatch=minibatch)
            for batch in torch.randn(12, 4, 784):
                optimizer.step(lambda batch=batch: (model(batch) - 1).square().mean())

        return 1 + report.peak_bytes(run) / sum(param.nbytes for param in model.parameters())

    return [
        f"Peak memory of RGMM on a network, over that of its parameters: {peak(True):.1f} with "
        f"minibatch=True, and {peak(None):.1f} if it has to detect the batches."
    ]
