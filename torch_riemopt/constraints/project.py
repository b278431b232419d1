"""Puts an existing weight of a module on a manifold."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from ..common.matrix import sym
from ..common.shards import is_sharded, local, own_rows, whole
from ..manifolds.orthonormal import OrthogonalWeight
from . import record

Module = TypeVar("Module", bound=nn.Module)


def orthogonal(module: Module, name: str = "weight") -> Module:
    """Replaces a weight by the nearest orthogonal one, and keeps it so in training.

    The weight is read as a matrix (out, rest). A tall one gets orthonormal columns, and a wide one
    orthonormal rows. Call it before constructing the optimizer; a further call projects the weight
    in place. Returns `module`.
    """
    weight = _weight(module, name)
    if weight.ndim < 2:
        raise ValueError(f"{name!r} must have at least 2 dimensions, got {tuple(weight.shape)}.")
    manifold = OrthogonalWeight(tuple(weight.shape))

    def project(value: Tensor) -> Tensor:
        # The SVD of a large matrix leaves an error of many ulps, which the retraction removes.
        return manifold.retr(manifold.projx(value), torch.zeros_like(value))

    _constrain(module, name, "orthogonal", project)
    return module


def positive_definite(module: Module, name: str = "weight") -> Module:
    """Makes a weight (..., n, n) symmetric positive definite, and keeps it so in training.

    A positive definite weight keeps its value. Otherwise the symmetric part's eigenvalues lose
    their signs and are raised to at least 1/100 of the largest, because steps are relative to the
    eigenvalues: the nearest matrix, being almost singular, would hardly train. Zero becomes the
    identity. Call it as `orthogonal`. Returns `module`.
    """
    weight = _weight(module, name)
    if weight.ndim < 2 or weight.shape[-1] != weight.shape[-2] or weight.is_complex():
        raise ValueError(f"{name!r} must be real and square, got shape {tuple(weight.shape)}.")

    def project(value: Tensor) -> Tensor:
        symmetric = sym(value)
        values, vectors = torch.linalg.eigh(symmetric)
        largest = values.abs().amax(-1, keepdim=True)
        definite = values[..., :1] > torch.finfo(value.dtype).eps * largest
        raised = torch.maximum(values.abs(), torch.where(largest > 0, largest / 100, 1.0))
        mended = sym(vectors * raised.unsqueeze(-2) @ vectors.mT)
        return torch.where(definite.unsqueeze(-1), symmetric, mended)

    _constrain(module, name, "positive_definite", project)
    return module


def _weight(module: nn.Module, name: str) -> Tensor:
    own = dict(module.named_parameters(recurse=False, remove_duplicate=False))
    if name not in own:
        raise ValueError(
            f"{type(module).__name__} has no parameter {name!r} of its own; it has {list(own)}. "
            "Pass the submodule that holds it, without any parametrization."
        )
    if isinstance(own[name], nn.UninitializedParameter):
        raise ValueError(f"{name!r} is not initialised yet. Run the lazy module once first.")
    return own[name]


def _constrain(
    module: nn.Module, name: str, kind: str, project: Callable[[Tensor], Tensor]
) -> None:
    weight = getattr(module, name)
    value = whole(weight.detach())
    if not weight.is_meta:
        if not value.isfinite().all():
            raise ValueError(f"{name!r} holds NaN or infinite values. Initialise it first.")
        with torch.autocast(value.device.type, enabled=False):
            value = project(value.to(torch.promote_types(value.dtype, torch.float32)))
    manifold = record.new_manifold(kind, tuple(weight.shape))
    unchanged = type(getattr(weight, "manifold", manifold)) is type(manifold)
    if is_sharded(weight) or (unchanged and record.kind_of(module, name) == kind):
        local(weight.detach()).copy_(own_rows(value, weight))
    else:
        data = torch.empty_like(weight.detach()).copy_(value)
        setattr(module, name, record.ConstrainedParameter(data, manifold, weight.requires_grad))
    record.add(module, name, kind)
