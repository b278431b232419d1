"""What the optimizers spend around the closure, in time and in memory."""

import time
from collections.abc import Callable
from functools import partial

import geoopt
import psutil
import torch
from torch import Tensor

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
