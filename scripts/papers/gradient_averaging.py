"""Purkayastha and Purkayastha, section 3.3: the first principal component of four data sets."""

from functools import partial
from itertools import pairwise
from pathlib import Path

import geoopt
import torch
from sklearn import datasets
from sklearn.preprocessing import scale
from torch import Tensor

import torch_riemopt as ro
from benchmarks.report import table

from .common import Trace, draw, fixed_step, trace

STEPS = (0.03, 0.05, 0.07)


def compare(name: str) -> dict[str, Trace]:
    # The paper does not say how it scales the data, but its steps need standardised features.
    covariance = torch.tensor(scale(getattr(datasets, f"load_{name}")().data)).mT.cov()
    optimum = -torch.linalg.eigvalsh(covariance)[-1] / 2
    sphere = geoopt.SphereExact()
    start = sphere.projx(torch.randn(len(covariance)))

    def loss(x: Tensor) -> Tensor:
        return -(x @ covariance @ x) / 2

    run_with = partial(trace, loss, start, sphere, lambda x: float(loss(x) - optimum))
    return {
        f"{label} {step}": run_with(method, 100)
        for step in STEPS
        for label, method in (("RGradAvg", partial(ro.RGradAvg, lr=step)), ("GD", fixed_step(step)))
    }


def run(full: bool, folder: Path) -> list[str]:
    """These experiments are small, so they always run at full size."""
    results = {name: compare(name) for name in ("iris", "wine", "breast_cancer", "digits")}
    draw(results, "f - f*", folder / "gradient_averaging.png")

    def cell(result: Trace) -> str:
        reached = result.reaches(1e-6)
        return f"({result.errors[-1]:.1e})" if reached is None else str(reached)

    rows = [
        [name, *(f"{cell(traces[f'RGradAvg {a}'])} / {cell(traces[f'GD {a}'])}" for a in STEPS)]
        for name, traces in results.items()
    ]
    rise = max(
        after - before
        for traces in results.values()
        for step in STEPS
        for before, after in pairwise(traces[f"RGradAvg {step}"].errors)
    )
    return [
        "RGradAvg / gradient descent: iterations to f - f* ≤ 1e-6, or (f - f* after 100).",
        table(["data", *(f"α = {step}" for step in STEPS)], rows),
        f"The largest rise of f in any iteration of RGradAvg: {rise:.0e}.",
    ]
