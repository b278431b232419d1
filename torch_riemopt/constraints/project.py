"""Puts an existing weight of a module on a manifold."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import geoopt
import torch
from torch import Tensor, nn

from ..common import validate
from ..common.matrix import sym
from ..common.precision import full_precision, working_dtype
from ..common.shards import assign_, whole
from ..geometry.form import Form, drift, form_of, tolerance
from ..geometry.spd import SPD
from ..geometry.sphere import Sphere
from . import record

Module = TypeVar("Module", bound=nn.Module)


def constrain(module: Module, name: str, manifold: geoopt.Manifold) -> Module:
    """Projects a weight onto any geoopt manifold, and keeps it there in training.

    The parameter stays the same object, so ties and optimizers made earlier still hold it. The
    module records the constraint, for whatever parameter has that name later. A further call
    projects again. Returns `module`.
    """
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(
            f"manifold must be a geoopt.Manifold, such as geoopt.PoincareBall(), got {manifold!r}."
        )
    return _constrain(module, name, "constrain", manifold=manifold)


def unit_norm(
    module: Module, name: str = "weight", dim: int | Sequence[int] = -1, radius: float = 1.0
) -> Module:
    """Scales a weight to the norm `radius` over `dim`, and keeps it so in training.

    `dim` is as in `torch.nn.functional.normalize`: -1 for the rows of a matrix, 0 for its columns,
    (0, 1) for all of it, and (1, 2, 3) for the filters of a convolution. Otherwise as `constrain`.
    """
    ndim = _weight(module, name).ndim
    dims = tuple(dim) if isinstance(dim, Sequence) else (dim,)
    valid = all(type(each) is int and -ndim <= each < ndim for each in dims)
    if not (dims and valid and len({each % ndim for each in dims}) == len(dims)):
        raise ValueError(
            f"dim must name distinct dimensions of {name!r}, which has {ndim}; got {dim!r}."
        )
    return _constrain(
        module, name, "unit_norm", dim=dims, radius=validate.positive("radius", radius)
    )


def orthogonal(module: Module, name: str = "weight", blocks: int | None = None) -> Module:
    """Replaces a weight by the nearest orthogonal one, and keeps it so in training.

    The weight is read as a matrix (out, rest). A tall one gets orthonormal columns, and a wide one
    orthonormal rows. With `blocks`, that holds for each of so many equal runs of rows, as in a
    fused query-key-value weight. Otherwise as `constrain`.
    """
    weight = _weight(module, name)
    if weight.ndim < 2:
        raise ValueError(f"{name!r} must have at least 2 dimensions, got {tuple(weight.shape)}.")
    if blocks is not None:
        if len(weight) % validate.count("blocks", blocks):
            raise ValueError(
                f"blocks must divide the {len(weight)} rows of {name!r}, got {blocks}."
            )
        return _constrain(module, name, "orthogonal", blocks=int(blocks))
    if isinstance(module, nn.modules.conv._ConvNd) and name == "weight" and module.groups > 1:
        warnings.warn(
            f"{name!r} of this {type(module).__name__} has {module.groups} groups, so it is no "
            f"isometry if it is orthogonal as one matrix. Pass blocks={module.groups}, or blocks=1 "
            "to keep this constraint, as earlier checkpoints need.",
            stacklevel=2,
        )
    return _constrain(module, name, "orthogonal")


def positive_definite(module: Module, name: str = "weight") -> Module:
    """Makes a weight (..., n, n) symmetric positive definite, and keeps it so in training.

    A positive definite weight keeps its value. Otherwise the symmetric part's eigenvalues lose
    their signs and are raised to at least 1/100 of the largest, because steps are relative to the
    eigenvalues: the nearest matrix, being almost singular, would hardly train. Zero becomes the
    identity. Otherwise as `constrain`.
    """
    weight = _weight(module, name)
    if weight.ndim < 2 or weight.shape[-1] != weight.shape[-2] or weight.is_complex():
        raise ValueError(f"{name!r} must be real and square, got shape {tuple(weight.shape)}.")
    return _constrain(module, name, "positive_definite")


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


def _constrain(module: Module, name: str, kind: str, **options: Any) -> Module:
    weight = _weight(module, name)
    constraint = record.Constraint(kind, type(module).__name__, name, tuple(options.items()))
    manifold = constraint.manifold_for(weight)
    fits, reason = manifold._check_shape(weight.shape, name)
    if not fits:
        raise ValueError(f"{name!r} does not fit {type(manifold).__name__}: {reason}.")
    try:
        form = form_of(weight, manifold)
    except validate.Unfit as fault:
        raise ValueError(f"{name!r} {fault}") from None
    if not weight.is_meta:
        with torch.no_grad(), full_precision([weight.device]):
            value = whole(weight.detach()).to(working_dtype(weight), copy=True)
            assign_(weight, _projected(value, manifold, form, constraint))
    # Other subclasses, such as a shard, need their own type. The record serves for them.
    if type(weight) in (nn.Parameter, geoopt.ManifoldParameter, record.ConstrainedParameter):
        weight.__class__ = record.ConstrainedParameter
    if isinstance(weight, geoopt.ManifoldTensor):
        weight.manifold = manifold
    record.add(module, constraint)
    return module


def _projected(
    value: Tensor, manifold: geoopt.Manifold, form: Form, constraint: record.Constraint
) -> Tensor:
    name, geometry = repr(constraint.name), form.geometry
    if not value.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinite values. Initialise it first.")
    if geometry.has_orthonormal_columns or isinstance(geometry, Sphere):
        seen = form.point_of(value).x
        if (form.sum_points(seen.abs()) == 0).any():
            warnings.warn(
                f"{name} of this {constraint.owner} is zero, in whole or in part, so no point of "
                "its manifold is nearest. It gets an arbitrary one, which changes the model's "
                "output. In a LoRA adapter constrain A, and leave B at zero.",
                stacklevel=4,
            )
            draws = torch.Generator().manual_seed(0)
            noise = torch.randn(seen.shape, generator=draws, device="cpu").to(seen)
            value = form.stored(seen.where(form.sum_points(seen.abs()) > 0, noise), value)
    project: Callable[[Tensor], Tensor] = _definite if type(geometry) is SPD else manifold.projx
    value = project(value).to(value.dtype)
    if geometry.has_orthonormal_columns:
        # The SVD of a large matrix leaves an error of many ulps.
        value = form.stored(geometry.snap(form.point_of(value)), value)
    amount, words = drift(geometry, form.point_of(value))
    if not amount <= tolerance(value.dtype):
        raise ValueError(
            f"{name} has no projection onto {type(manifold).__name__}: {words}. Initialise it "
            "nearer to the manifold, for example from manifold.random(shape)."
        )
    return value


def _definite(value: Tensor) -> Tensor:
    symmetric = sym(value)
    values, vectors = torch.linalg.eigh(symmetric)
    largest = values.abs().amax(-1, keepdim=True)
    definite = values[..., :1] > torch.finfo(value.dtype).eps * largest
    raised = torch.maximum(values.abs(), torch.where(largest > 0, largest / 100, 1.0))
    mended = sym(vectors * raised.unsqueeze(-2) @ vectors.mT)
    return torch.where(definite.unsqueeze(-1), symmetric, mended)
