"""Principal component analysis as optimisation over subspaces."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import geoopt
import torch
from torch import Tensor

from .common import validate
from .common.matrix import eye_like
from .manifolds import Grassmann
from .optim.lbfgs import RiemannianLBFGS
from .solve import Result, minimize


@dataclass(frozen=True)
class PCAFit:
    """What `pca` found, as tensors on the device of the data.

    Attributes:
        components: (k, d), by falling variance; the largest entry of each is positive.
        explained_variance: (k,), with n - 1 in the denominator.
        explained_variance_ratio: (k,), the shares of the total variance.
        mean: (d,).
        result: how the optimisation went.
    """

    components: Tensor
    explained_variance: Tensor
    explained_variance_ratio: Tensor
    mean: Tensor
    result: Result = field(repr=False)

    def transform(self, data: Any) -> Tensor:
        """The coordinates (..., k) of `data` (..., d) along the components."""
        points = data if isinstance(data, Tensor) else validate.real_tensor("data", data)
        if points.shape[-1:] != self.mean.shape:
            raise ValueError(
                f"data must have the {len(self.mean)} features of the fit in its last dimension, "
                f"got shape {tuple(points.shape)}."
            )
        return (points.to(self.mean) - self.mean) @ self.components.mT


def pca(
    data: Any,
    n_components: int,
    *,
    method: Callable[..., torch.optim.Optimizer] = RiemannianLBFGS,
    tol: float = 1e-9,
    max_iter: int = 2000,
    progress: bool = False,
) -> PCAFit:
    """The leading principal components of `data` (samples, features): a tensor, array or list.

    It works on a centred float64 copy, never forms the covariance matrix, and is not
    differentiable. It warns if it did not converge.

    Args:
        method: an optimizer class, as for `minimize`.
        tol: the residual ‖Cv - λv‖/λ, over all components together, at which to stop.
    """
    data = _checked(data, n_components)
    validate.positive("tol", tol)
    with torch.autocast(data.device.type, enabled=False), torch.inference_mode(False):
        centred = data.to(torch.float64, copy=True)
        mean = centred.mean(0)
        centred -= mean
        # Squares of the data stay in range, whatever its units.
        unit = max(-float(centred.min()), float(centred.max())) or 1.0
        centred /= unit
        samples, features = data.shape
        if 2 * features <= samples and features <= 100 * n_components:
            # R has the same principal axes in fewer rows, and costs less than the passes it saves.
            centred = torch.linalg.qr(centred, mode="r").R

        basis, result = _dominant_subspace(
            centred, n_components, samples, tol, method=method, max_iter=max_iter, progress=progress
        )
        basis, spreads = _principal_axes(centred, basis)
    if not result.converged:
        warnings.warn(
            f"pca did not converge: the residual is {result.grad_norm:.1e} after "
            f"{result.iterations} iterations. {result.status.value}",
            RuntimeWarning,
            stacklevel=2,
        )
    signs = basis.gather(0, basis.abs().argmax(0, keepdim=True)).sign()
    total = float(torch.linalg.vector_norm(centred)) or 1.0
    return PCAFit(
        components=(basis * signs).mT.to(data.dtype).contiguous(),
        explained_variance=((spreads * unit).square() / (samples - 1)).to(data.dtype),
        explained_variance_ratio=(spreads / total).square().to(data.dtype),
        mean=mean.to(data.dtype),
        result=result,
    )


def _checked(data: Any, n_components: int) -> Tensor:
    data = validate.real_tensor("data", data)
    if data.ndim != 2 or data.numel() == 0:
        raise ValueError(
            f"data must be a non-empty matrix (samples, features), got shape {tuple(data.shape)}."
        )
    if len(data) < 2:
        raise ValueError("data has one sample, but a variance needs at least 2 samples.")
    if validate.count("n_components", n_components) > min(data.shape):
        raise ValueError(
            f"n_components must be at most min(samples, features) = {min(data.shape)}, "
            f"got {n_components}."
        )
    if not torch.stack(torch.aminmax(data)).isfinite().all():
        row, column = (~data.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"data holds NaN or infinite values, first in row {row}, column {column}. "
            "Drop or fill them."
        )
    return data


def _principal_axes(centred: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """The principal axes within the span of `basis`, and the data's singular value along each."""
    _, spreads, turn = torch.linalg.svd(torch.linalg.qr(centred @ basis, mode="r").R)
    return basis @ turn.mT, spreads


def _dominant_subspace(
    centred: Tensor, k: int, samples: int, tol: float, **options: Any
) -> tuple[Tensor, Result]:
    # One power step from a fixed seed sorts the scales, and finds directions without variance.
    generator = torch.Generator(centred.device).manual_seed(0)
    probe = centred.new_empty(centred.shape[1], k).normal_(generator=generator)
    sketch = centred.mT @ torch.linalg.qr(centred @ probe).Q
    basis, spreads = _principal_axes(centred, torch.linalg.qr(sketch).Q)
    eps = torch.finfo(centred.dtype).eps
    negligible = eps * max(samples, centred.shape[1], 100) * (float(spreads[0]) or 1.0)
    rank = max(int((spreads > negligible).sum()), 1)
    condition = float(spreads[0] / spreads[rank - 1].clamp_min(negligible))

    x = geoopt.ManifoldParameter(basis[:, :rank].contiguous(), manifold=Grassmann())
    ridge = negligible**2 * eye_like(x)

    def loss() -> Tensor:
        # -log det(XᵀCX)/2 has the trace's optimum, but its curvatures are the relative gaps
        # (λᵢ - λⱼ)/λᵢ, so features of very different scales do not slow it down.
        scores = centred @ x
        return -torch.linalg.cholesky(scores.mT @ scores + ridge).diagonal().log().sum()

    result = minimize(loss, [x], atol=max(tol, 10 * eps * condition), **options)
    if rank < k:
        return torch.linalg.qr(torch.cat([x.detach(), basis[:, rank:]], 1)).Q, result
    return x.detach(), result
