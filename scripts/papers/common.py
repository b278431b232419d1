"""Data, traces and figures that several experiments use."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import geoopt
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_riemopt as ro


class Trace(NamedTuple):
    """The error at the start and after each iteration, and the solver's time until then."""

    errors: list[float]
    seconds: list[float]

    def reaches(self, error: float) -> int | None:
        return next((k for k, each in enumerate(self.errors) if each <= error), None)


def trace(
    loss: Callable[[Tensor], Tensor],
    start: Tensor,
    manifold: geoopt.Manifold,
    error: Callable[[Tensor], float],
    method: Callable[..., torch.optim.Optimizer],
    iterations: int,
    enough: float = 0.0,
) -> Trace:
    """Runs `method` for `iterations`, or until the error is below `enough` or no step is found."""
    x = geoopt.ManifoldParameter(start.clone(), manifold)
    result, measuring = Trace([error(start)], [0.0]), 0.0

    def measure(record: Any) -> bool:
        nonlocal measuring
        began = time.perf_counter()
        result.errors.append(error(x.detach()))
        result.seconds.append(record.seconds - measuring)
        measuring += time.perf_counter() - began
        return result.errors[-1] < enough

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "minimize did not converge")
        ro.minimize(lambda: loss(x), [x], method, rtol=0, max_iter=iterations, callback=measure)
    return result


def trace_of(
    iterates: Iterator[Tensor],
    first_error: float,
    error: Callable[[Tensor], float],
    limit: int,
    enough: float,
) -> Trace:
    """`trace` for an iteration that is no optimizer. It ends where that breaks down."""
    result, began = Trace([first_error], [0.0]), time.perf_counter()
    with suppress(torch.linalg.LinAlgError):
        for x in islice(iterates, limit):
            seconds = result.seconds[-1] + time.perf_counter() - began
            result.errors.append(error(x))
            result.seconds.append(seconds)
            if not enough <= result.errors[-1] < 1e6:
                break
            began = time.perf_counter()
    return result


def fixed_step(step: float) -> Callable[..., torch.optim.Optimizer]:
    """Plain gradient descent."""
    return lambda params: ro.RiemannianGD(params, initial_step=step, line_search=ro.NoLineSearch())


def sym(a: Tensor) -> Tensor:
    return (a + a.mT) / 2


def conditioned(count: int, n: int, condition: float) -> Tensor:
    """SPD matrices of norm 1: uniform eigenvalues stretched to `condition`, random eigenvectors."""
    values = torch.rand(count, 1, n)
    low, high = values.aminmax(dim=-1, keepdim=True)
    values = torch.lerp(
        values.new_tensor(1 / condition), values.new_ones(()), (values - low) / (high - low)
    )
    vectors = torch.linalg.qr(torch.randn(count, n, n)).Q
    return sym(vectors * values @ vectors.mT)


def squared_distances(x: Tensor, matrices: Tensor) -> Tensor:
    return ro.linalg.spd_distance(x, matrices).square().sum()


def draw(panels: dict[str, dict[str, Trace]], ylabel: str | Sequence[str], path: Path) -> None:
    figure = Figure(figsize=(3.2 * len(panels), 3.4), layout="constrained")
    grid = figure.subplots(1, len(panels), squeeze=False)[0]
    names = dict.fromkeys(name for traces in panels.values() for name in traces)
    colours = {name: f"C{k}" for k, name in enumerate(names)}
    for axes, (title, traces) in zip(grid, panels.items(), strict=True):
        for name, (errors, _) in traces.items():
            axes.semilogy(
                [error if error > 0 else math.nan for error in errors],
                label=name,
                color=colours[name],
            )
        axes.set(title=title, xlabel="iteration")
    for axes, label in zip(grid, [ylabel] if isinstance(ylabel, str) else ylabel, strict=False):
        axes.set_ylabel(label)
    lines = {line.get_label(): line for axes in grid for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=90)
