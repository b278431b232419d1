"""The parameters of a batch of problems, as one product manifold for each problem."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...geometry.form import Form
from ...geometry.space import Position

#: No step moves a matrix with orthonormal columns farther, which fixes the retraction's kernel.
_LONGEST_TURN = 3.0


def each(values: Tensor, like: Tensor) -> Tensor:
    """A number for each problem, as a factor on `like`, whose first dimension is the problems'."""
    return values.view(-1, *(1,) * (like.ndim - 1))


class Spaces:
    """A tangent vector is a real matrix with a column for each problem.

    So sums and scaling run along all problems at once. It is in float64 where the device has that,
    so that no square leaves the range.
    """

    def __init__(self, params: Sequence[Tensor], forms: Sequence[Form]) -> None:
        self.params, self.forms, self.count = params, forms, len(params[0])
        self.device = params[0].device
        self.dtype = torch.float32 if self.device.type == "mps" else torch.float64
        self.eps = max(torch.finfo(param.dtype).eps for param in params)
        #: How many rows each parameter has.
        self.sizes = [param[0].numel() * (2 if param.is_complex() else 1) for param in params]
        self._orthonormal = all(form.geometry.orthonormal for form in forms)

    def flatten(self, batches: Sequence[Tensor]) -> Tensor:
        flat = torch.empty(sum(self.sizes), self.count, dtype=self.dtype, device=self.device)
        for rows, batch in zip(flat.split(self.sizes), batches, strict=True):
            batch = torch.view_as_real(batch.resolve_conj()) if batch.is_complex() else batch
            rows.copy_(batch.reshape(self.count, -1).mT)
        return flat

    def split(self, flat: Tensor, like: Position) -> list[Tensor]:
        batches = []
        for rows, (x, _) in zip(flat.split(self.sizes), like, strict=True):
            batch = x.new_empty(x.shape)
            real = torch.view_as_real(batch) if batch.is_complex() else batch
            real.view(self.count, -1).copy_(rows.mT)
            batches.append(batch)
        return batches

    def apply(self, operation: str, *arguments: Sequence[Any]) -> list[Any]:
        """Runs a geometry's `operation`; each argument has an entry for each parameter."""
        return [
            getattr(form.geometry, operation)(*own)
            for form, *own in zip(self.forms, *arguments, strict=True)
        ]

    def on_vector(self, operation: str, at: Position, v: Tensor) -> Tensor:
        return self.flatten(self.apply(operation, at, self.split(v, at)))

    def lower(self, at: Position, v: Tensor) -> Tensor:
        return v if self._orthonormal else self.on_vector("lower", at, v)

    def inner(self, at: Position, u: Tensor, v: Tensor) -> Tensor:
        return (u * self.lower(at, v)).sum(0)

    def norm(self, at: Position, v: Tensor) -> Tensor:
        return self.inner(at, v, v).abs_().sqrt_()

    def by_parameter(self, v: Tensor) -> Tensor:
        """The plain norm of each parameter's part, in a row for each."""
        return torch.stack([rows.square().sum(0) for rows in v.split(self.sizes)]).sqrt_()

    def magnitudes(self, at: Position) -> Tensor:
        """The length of each parameter itself, in the units of steps."""
        return self.by_parameter(self.flatten(self.apply("coordinates", at, [p.x for p in at])))

    def carried(self, operation: str, start: Position, end: Position, v: Tensor) -> Tensor:
        return self.flatten(self.apply(operation, start, end, self.split(v, start)))

    def shortened(self, v: Tensor) -> Tensor | float:
        """For each problem, the factor that brings `v` within what a retraction may be given."""
        turns = [
            rows.square().sum(0)
            for rows, form in zip(v.split(self.sizes), self.forms, strict=True)
            if form.geometry.has_orthonormal_columns or form.geometry.built_on()
        ]
        return (_LONGEST_TURN * torch.stack(turns).amax(0).rsqrt_()).clamp_max_(1) if turns else 1.0

    def move(self, at: Position, v: Tensor, moving: Tensor) -> tuple[Position, Tensor]:
        """The retraction for those that are `moving` and can be, and which those are."""
        lengths = [_LONGEST_TURN] * len(at)
        end = self.apply("point", self.apply("retract", at, self.split(v, at), lengths))
        for faults in self.apply("faults", end):
            moving = moving & (faults.reshape(self.count, -1).sum(1) == 0)
        return self.chosen(moving, end, at), moving

    def chosen(self, flags: Tensor, first: Any, second: Any) -> Any:
        """For each problem its part of `first` or of `second`, with what was factored there."""
        if isinstance(first, Tensor):
            own = first.shape[:1] == flags.shape
            return torch.where(each(flags, first), first, second) if own else first
        if isinstance(first, list | tuple):
            parts = [self.chosen(flags, *pair) for pair in zip(first, second, strict=True)]
            return parts if isinstance(first, list) else type(first)(*parts)
        return first

    def write(self, at: Position) -> None:
        for param, form, point in zip(self.params, self.forms, at, strict=True):
            param.copy_(form.stored(point.x, param))
