"""Puts an existing weight of a module on a manifold."""

from typing import TypeVar

import geoopt
import torch
from torch import Tensor, nn

from ._matrix import sym
from .manifolds.orthonormal import OrthogonalWeight

Module = TypeVar("Module", bound=nn.Module)


def orthogonal(module: Module, name: str = "weight") -> Module:
    """Replaces a weight by the nearest orthogonal one, as a `ManifoldParameter`.

    The weight is read as a matrix (out, rest). A tall one gets orthonormal columns, and a wide one
    orthonormal rows. Call it before constructing the optimizer. Returns `module`.
    """
    weight = _weight(module, name)
    if weight.ndim < 2:
        raise ValueError(f"{name!r} must have at least 2 dimensions, got {tuple(weight.shape)}.")
    manifold = OrthogonalWeight(tuple(weight.shape))
    precise = weight.detach().to(torch.promote_types(weight.dtype, _precise_dtype(weight)))
    _replace(module, name, manifold.projx(precise), manifold)
    return module


def positive_definite(module: Module, name: str = "weight") -> Module:
    """Replaces a weight (..., n, n) by a symmetric positive definite `ManifoldParameter`.

    A positive definite weight keeps its value. Otherwise the symmetric part's eigenvalues lose
    their signs and are raised to at least 1/100 of the largest, because steps are relative to the
    eigenvalues: the nearest matrix, being almost singular, would hardly train. Zero becomes the
    identity. Call it before constructing the optimizer. Returns `module`.
    """
    weight = _weight(module, name)
    if weight.ndim < 2 or weight.shape[-1] != weight.shape[-2] or weight.is_complex():
        raise ValueError(f"{name!r} must be real and square, got shape {tuple(weight.shape)}.")
    symmetric = sym(weight.detach().to(_precise_dtype(weight)))
    values, vectors = torch.linalg.eigh(symmetric)
    largest = values.abs().amax(-1, keepdim=True)
    definite = values[..., :1] > torch.finfo(weight.dtype).eps * largest
    raised = torch.maximum(values.abs(), torch.where(largest > 0, largest / 100, 1.0))
    mended = sym(vectors * raised.unsqueeze(-2) @ vectors.mT)
    value = torch.where(definite.unsqueeze(-1), symmetric, mended)
    _replace(module, name, value, geoopt.SymmetricPositiveDefinite())
    return module


def _precise_dtype(weight: Tensor) -> torch.dtype:
    return torch.float32 if weight.device.type == "mps" else torch.float64


def _weight(module: nn.Module, name: str) -> Tensor:
    own = dict(module.named_parameters(recurse=False, remove_duplicate=False))
    if name not in own:
        raise ValueError(
            f"{type(module).__name__} has no parameter {name!r} of its own; it has {list(own)}. "
            "Pass the submodule that holds it, without any parametrization."
        )
    weight = own[name]
    if isinstance(weight, nn.UninitializedParameter):
        raise ValueError(f"{name!r} is not initialised yet. Run the lazy module once first.")
    if weight.dtype in (torch.float16, torch.bfloat16):
        raise ValueError(
            f"{name!r} is {weight.dtype}, and half precision is too coarse to stay on a manifold. "
            "Keep it in float32, and run the closure under torch.autocast."
        )
    if not weight.isfinite().all():
        raise ValueError(f"{name!r} holds NaN or infinite values. Initialise it first.")
    return weight


def _replace(module: nn.Module, name: str, value: Tensor, manifold: geoopt.Manifold) -> None:
    old = getattr(module, name)
    data = torch.empty_like(old.detach()).copy_(value)
    setattr(module, name, geoopt.ManifoldParameter(data, manifold, old.requires_grad))
