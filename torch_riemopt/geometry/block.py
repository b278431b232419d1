"""Parameters that go through one geometry as one batch."""

from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from ..manifolds.orthonormal import OrthogonalWeight
from .base import Geometry
from .euclidean import Euclidean
from .registry import geometry_of
from .stiefel import Stiefel


def manifold_of(param: Tensor) -> geoopt.Manifold | None:
    return param.manifold if isinstance(param, geoopt.ManifoldTensor) else None


def checked_geometry(param: Tensor, name: str) -> Geometry:
    """The geometry of `param`, or an error if no optimizer here can train it."""
    kind = type(param).__name__
    if kind in ("DTensor", "FlatParameter", "ShardedTensor") or hasattr(param, "_fsdp_flattened"):
        raise ValueError(
            f"{name} is sharded ({kind}, from FSDP or tensor parallelism), but every rank must "
            "hold whole parameters. Use DistributedDataParallel."
        )
    geometry = geometry_of(manifold_of(param))
    if param.dtype in (torch.float16, torch.bfloat16) and geometry != Euclidean():
        raise ValueError(
            f"{name} is {param.dtype}, and half precision is too coarse to stay on a manifold. "
            "Keep it in float32, and run the closure under torch.autocast."
        )
    if param.is_complex() and geometry.orthonormal and geometry not in (Euclidean(), Stiefel()):
        raise ValueError(
            f"{name} is complex, but its manifold is real. Use torch.view_as_real, or "
            "torch_riemopt.manifolds.ComplexStiefel."
        )
    return geometry


def matrix_form(param: Tensor) -> tuple[tuple[int, ...], bool]:
    """The shape in which a geometry sees `param`, and whether it sees it transposed."""
    manifold = manifold_of(param)
    if isinstance(manifold, OrthogonalWeight):
        return (*param.shape[: -manifold.ndim], *manifold.matrix_shape), manifold.wide
    return tuple(param.shape), False


def is_square(param: Tensor) -> bool:
    *_, rows, columns = matrix_form(param)[0]
    return rows == columns


class Block:
    """Converts between a stretch of a flat real vector and the batch that a geometry sees."""

    def __init__(
        self, geometry: Geometry, params: Sequence[Tensor], flat_dtype: torch.dtype
    ) -> None:
        self.geometry, self.params = geometry, list(params)
        self.real_sizes = [param.numel() * (2 if param.is_complex() else 1) for param in params]
        self.size = sum(self.real_sizes)
        # Then one call does what would take a call for each parameter.
        self._uniform = len({param.shape for param in params}) == 1
        self.dtype = torch.promote_types(params[0].dtype, torch.float32)
        self._flat_dtype = flat_dtype
        self._sizes = [param.numel() for param in params]
        self._shape, self._transposed = matrix_form(params[0])
        if geometry == Euclidean():
            self._shape = (sum(self._sizes),)
        elif len(params) > 1:
            self._shape = (len(params), *self._shape)
        #: Whether a batch is a view of its flat stretch, in the same order.
        self.plain = self.dtype == flat_dtype and not self._transposed
        self._already_flat = self.plain and len(self._shape) == 1
        self._as_stored = len(params) == 1 and self._shape == params[0].shape

    def unflatten(self, flat: Tensor) -> Tensor:
        """`flat` (..., size) as a batch."""
        if self._already_flat:
            return flat
        if self.dtype.is_complex:
            flat = torch.complex(flat[..., 0::2], flat[..., 1::2])
        batch = flat.view(*self._shape) if flat.ndim == 1 else flat.view(-1, *self._shape)
        if self.plain:
            return batch
        return (batch.mT if self._transposed else batch).to(self.dtype)

    def flatten(self, batch: Tensor) -> Tensor:
        if self._already_flat:
            return batch
        shape = (-1,) if batch.ndim == len(self._shape) else (-1, self.size)
        if not self.plain:
            batch = batch.mT if self._transposed else batch
            batch = torch.view_as_real(batch.resolve_conj()) if batch.is_complex() else batch
            batch = batch.to(self._flat_dtype)
        return batch.reshape(*shape)

    def gather(self, tensors: Sequence[Tensor]) -> Tensor:
        """The flat stretch, from a dense tensor for each parameter."""
        if len(tensors) == 1:
            flat = tensors[0].reshape(-1)
        elif self._uniform:
            flat = torch.stack(list(tensors)).reshape(-1)
        else:
            flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        if flat.is_complex():
            flat = torch.view_as_real(flat.resolve_conj()).reshape(-1)
        return flat if flat.dtype == self._flat_dtype else flat.to(self._flat_dtype)

    def scale_each(self, flat: Tensor, factors: Sequence[float]) -> Tensor:
        if self._uniform:
            return (flat.view(len(factors), -1) * flat.new_tensor(factors)[:, None]).view(-1)
        return torch.cat(torch._foreach_mul(flat.split(self.real_sizes), list(factors)))

    def norm_each(self, rows: Tensor) -> Tensor:
        if self._uniform:
            return torch.linalg.vector_norm(rows.unflatten(1, (len(self.params), -1)), dim=-1)
        parts = [part for row in rows for part in row.split(self.real_sizes)]
        return torch.stack(torch._foreach_norm(parts)).view(len(rows), -1)

    def pieces(self, batch: Tensor) -> list[Tensor]:
        """One tensor for each parameter, in its shape."""
        batch = batch.mT if self._transposed else batch
        if self._as_stored:
            return [batch]
        if self._uniform:
            return list(batch.reshape(len(self.params), *self.params[0].shape).unbind())
        pieces = batch.reshape(-1).split(self._sizes)
        return [piece.view(p.shape) for piece, p in zip(pieces, self.params, strict=True)]
