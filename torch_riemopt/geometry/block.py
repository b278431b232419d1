"""Parameters that go through one geometry as one batch."""

from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from ..common.matrix import copy_each_
from .form import Form


class Block:
    """Converts between a stretch of a flat real vector and the batch that a geometry sees."""

    def __init__(self, form: Form, params: Sequence[Tensor], flat_dtype: torch.dtype) -> None:
        self.form, self.geometry, self.params = form, form.geometry, list(params)
        self.real_sizes = [param.numel() * (2 if param.is_complex() else 1) for param in params]
        self.size = sum(self.real_sizes)
        # Then one call does what would take a call for each parameter.
        self.uniform = len({param.shape for param in params}) == 1
        self.dtype = torch.promote_types(params[0].dtype, torch.float32)
        self._flat_dtype = flat_dtype
        self._sizes = [param.numel() for param in params]
        self._shape, self._transposed = form.shape, form.transposed
        if form.plain:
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
        elif self.uniform:
            flat = torch.stack(list(tensors)).reshape(-1)
        else:
            flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        if flat.is_complex():
            flat = torch.view_as_real(flat.resolve_conj()).reshape(-1)
        return flat if flat.dtype == self._flat_dtype else flat.to(self._flat_dtype)

    def pieces(self, batch: Tensor) -> list[Tensor]:
        """One tensor for each parameter, in its shape."""
        batch = batch.mT if self._transposed else batch
        if self._as_stored:
            return [batch]
        if self.uniform:
            return list(batch.reshape(len(self.params), *self.params[0].shape).unbind())
        pieces = batch.reshape(-1).split(self._sizes)
        return [piece.view(p.shape) for piece, p in zip(pieces, self.params, strict=True)]

    def write(self, batch: Tensor, chosen: Sequence[bool] | None = None) -> None:
        if self._as_stored and self.plain and chosen is None:
            self.params[0].copy_(batch)
            return
        params, values = self.params, self.pieces(batch)
        if chosen is not None:
            params, values = list(compress(params, chosen)), list(compress(values, chosen))
        copy_each_(params, values)
