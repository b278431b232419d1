"""Tensors whose rows `fully_shard` has dealt out to the ranks. Whole ones work here too."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .validate import Unfit


def is_sharded(tensor: Tensor) -> bool:
    # Importing the class takes long, and fails where torch was built without distributed.
    return type(tensor).__name__ == "DTensor"


def require_rows(param: Any) -> None:
    """Raises unless `param` is whole, or sharded by its first dimension alone."""
    if type(param).__name__ in ("FlatParameter", "ShardedTensor") or hasattr(
        param, "_fsdp_flattened"
    ):
        raise Unfit(
            "was flattened by FullyShardedDataParallel, which hides its shape. Use "
            "torch.distributed.fsdp.fully_shard."
        )
    if is_sharded(param) and not all(p.is_replicate() or p.is_shard(0) for p in param.placements):
        raise Unfit(
            f"is placed as {param.placements}, but only its first dimension may be "
            "sharded, as fully_shard does by default."
        )


def local(tensor: Any) -> Tensor:
    """This rank's rows, as a view."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def own_rows(value: Tensor, like: Any) -> Tensor:
    """The rows of the whole `value` that this rank holds of `like`."""
    if not is_sharded(like):
        return value
    everywhere = type(like).from_local(value, like.device_mesh, run_check=False)
    return everywhere.redistribute(placements=like.placements).to_local()


def zeros_by_rows(like: Any, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Zeros of `shape`, which has the rows of `like`, dealt out in the same way."""
    if not is_sharded(like):
        return torch.zeros(shape, dtype=dtype, device=like.device)
    part = torch.zeros(len(local(like)), *shape[1:], dtype=dtype, device=like.device)
    form = torch.empty(shape, device="meta")
    return type(like).from_local(
        part, like.device_mesh, like.placements, shape=form.shape, stride=form.stride()
    )


def add_over_ranks(values: Tensor, sources: Sequence[Any]) -> Tensor:
    """Totals of `values`, each of which is a sum over this rank's rows of its source."""
    meshes = [source.device_mesh if is_sharded(source) else None for source in sources]
    for mesh in dict.fromkeys(filter(None, meshes)):
        copies = [
            math.prod(mesh.size(k) for k, p in enumerate(source.placements) if p.is_replicate())
            if own == mesh
            else mesh.size()
            for source, own in zip(sources, meshes, strict=True)
        ]
        values = values / values.new_tensor(copies)
        for axis in range(mesh.ndim):
            dist.all_reduce(values, group=mesh.get_group(axis))
    return values
