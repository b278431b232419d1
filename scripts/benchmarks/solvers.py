"""Each library's solvers behind one signature, timed alike and judged from outside."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import geoopt
import numpy as np
import pymanopt
import torch
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import torch_riemopt as ro

from . import report
from .speed_problems import Problem, serial_numpy

RTOL = 1e-6


class Outcome(NamedTuple):
    #: Infinite if the final point does not meet the tolerance.
    seconds: float
    #: Calls of the loss, and of derivatives written by hand.
    evaluations: int


#: Takes a problem and a time cap.
Solver = Callable[[Problem, float], Outcome]


class Counter:
    def __init__(self) -> None:
        self.calls = 0

    def wrap(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            self.calls += 1
            return function(*arguments)

        return counted


def tolerance(problem: Problem) -> float:
    return RTOL * problem.gradient_norm(problem.start)


def judged(problem: Problem, x: np.ndarray, seconds: float, counter: Counter) -> Outcome:
    solved = problem.gradient_norm(x) <= tolerance(problem) * (1 + 1e-6)
    return Outcome(seconds if solved else math.inf, counter.calls)


def ours(problem: Problem, cap: float, **options: Any) -> Outcome:
    x = geoopt.ManifoldParameter(torch.tensor(problem.start), problem.kind.geoopt())
    counter = Counter()
    closure = partial(counter.wrap(problem.torch_loss()), x)
    report.rest()
    began = time.perf_counter()
    ro.minimize(closure, [x], rtol=RTOL, max_time=cap, **options)
    return judged(problem, x.detach().numpy(), time.perf_counter() - began, counter)


def by_pymanopt(
    problem: Problem, cap: float, optimizer: Callable[..., Any], numpy: bool, serial: bool
) -> Outcome:
    manifold, counter = problem.kind.pymanopt(problem.start.shape), Counter()
    turn = (lambda x: x.T) if problem.kind.pymanopt_transposed else (lambda x: x)
    if numpy:
        loss, gradient, hessian = map(
            counter.wrap, (problem.loss, problem.gradient, problem.hessian)
        )
        backend, data = pymanopt.function.numpy(manifold), problem.data
        posed = pymanopt.Problem(
            manifold,
            backend(lambda x: loss(turn(x), *data)),
            euclidean_gradient=backend(lambda x: turn(gradient(turn(x), *data))),
            euclidean_hessian=backend(lambda x, u: turn(hessian(turn(x), turn(u), *data))),
        )
    else:
        loss = counter.wrap(problem.torch_loss())
        backend = pymanopt.function.pytorch(manifold)
        posed = pymanopt.Problem(manifold, backend(lambda x: loss(turn(x))))
    solver = optimizer(
        max_time=cap,
        max_iterations=10**9,
        max_cost_evaluations=10**9,
        min_gradient_norm=tolerance(problem),
        min_step_size=1e-16,
        verbosity=0,
    )
    start = turn(problem.start.copy())
    report.rest()
    with serial_numpy() if serial else nullcontext():
        began = time.perf_counter()
        x = solver.run(posed, initial_point=start).point
        seconds = time.perf_counter() - began
    return judged(problem, turn(x), seconds, counter)


def by_geoopt(problem: Problem, cap: float, canonical: bool, **options: str) -> Outcome:
    """It has no stopping rule, so the gradient is checked between steps, off the clock."""
    manifold = geoopt.Stiefel() if canonical else problem.kind.geoopt()
    x, counter = geoopt.ManifoldParameter(torch.tensor(problem.start), manifold), Counter()
    optimizer = geoopt.optim.RiemannianLineSearch([x], **options)
    loss, target = counter.wrap(problem.torch_loss()), tolerance(problem)

    def closure() -> float:
        optimizer.zero_grad()
        value = loss(x)
        value.backward()
        return value.item()

    report.rest()
    seconds = 0.0
    while seconds < cap and problem.gradient_norm(x.detach().numpy()) > target:
        began = time.perf_counter()
        optimizer.step(closure)
        seconds += time.perf_counter() - began
        if optimizer.step_size_history[-5:] == [None] * 5:
            break
    return judged(problem, x.detach().numpy(), seconds, counter)


def _tolerant(solver: Callable[..., Outcome], **options: Any) -> Solver:
    """A peer's setting that breaks down on a problem has not solved it."""

    def run(problem: Problem, cap: float) -> Outcome:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return solver(problem, cap, **options)
        except (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError):
            return Outcome(math.inf, 0)

    return run


def _pymanopt_settings(numpy: bool) -> dict[str, Solver]:
    rules = ("HestenesStiefel", "PolakRibiere", "HagerZhang", "LiuStorey", "FletcherReeves")
    optimizers = {"trust region": TrustRegions} | {
        f"CG {rule}": partial(ConjugateGradient, beta_rule=rule) for rule in rules
    }
    # With the torch backend both libraries' threads are at work, and fewer may be faster.
    pools = {"": False} if numpy else {"": False, ", serial NumPy": True}
    return {
        name + label: _tolerant(by_pymanopt, optimizer=optimizer, numpy=numpy, serial=serial)
        for (name, optimizer), (label, serial) in product(optimizers.items(), pools.items())
    }


def _geoopt_settings(canonical: bool) -> dict[str, Solver]:
    return {
        f"{search} {rule}": _tolerant(
            by_geoopt, canonical=canonical, line_search_method=search, cg_method=rule
        )
        for rule, search in product(("pr", "fr", "steepest"), ("wolfe", "armijo"))
    }


CANONICAL = "geoopt, Stiefel()"
#: Each peer's settings, of which every problem gets the fastest.
PEERS = {
    "pymanopt, torch": _pymanopt_settings(numpy=False),
    "pymanopt, NumPy": _pymanopt_settings(numpy=True),
    "geoopt": _geoopt_settings(canonical=False),
    CANONICAL: _geoopt_settings(canonical=True),
}


def fastest(settings: dict[str, Solver], problem: Problem, cap: float) -> str | None:
    """The name of the best setting; None if none solves the problem within the cap."""
    best, least = None, cap
    for name, solver in settings.items():
        seconds = solver(problem, least).seconds
        if seconds < 1:
            # A short run is noisy, and the first one pays for warming up.
            seconds = min(seconds, solver(problem, least).seconds)
        if seconds < least:
            best, least = name, seconds
    return best
