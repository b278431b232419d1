"""Constrained weights of one form and shape, which go through their geometry together."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.matrix import copy_each_
from ..common.shards import is_sharded, local, own_rows, whole
from ..geometry.base import Point
from .length import memory, new_sums, sampled_columns, span
from .weight import Weight, working_dtype


def new_state(param: Tensor) -> dict[str, Any]:
    """`scalars` holds the length, the gain, and a mean square of the gradient's norm."""
    dtype = working_dtype(param).to_real()
    return {**new_sums(param), "scalars": torch.zeros(3, dtype=dtype, device=param.device)}


class Batch:
    """Reads and writes a tensor of each weight as one stack. Sharded ones are gathered whole."""

    def __init__(self, weights: Sequence[Weight]) -> None:
        self.weights, first = weights, weights[0]
        self.form, self.geometry = first.form, first.form.geometry
        self.lr, self.momentum, self.fading = first.lr, first.group["momentum"], first.fading
        self.dtype = working_dtype(first.param)
        self.learns = not all(weight.grown for weight in weights)
        self.takes_evidence = self.learns and any(span(w.state["step"]) for w in weights)
        self._sharded, self._stored = is_sharded(first.param), (len(weights), *first.param.shape)
        self._seen = (len(weights), *self.form.shape) if self.geometry.built_in else self.form.shape

    def _stack(self, tensors: list[Tensor]) -> Tensor:
        tensors = [whole(tensor) for tensor in tensors] if self._sharded else tensors
        return tensors[0].unsqueeze(0) if len(tensors) == 1 else torch.stack(tensors)

    def _unstack(self, targets: Sequence[Tensor], stack: Tensor) -> None:
        if self._sharded:
            values = [own_rows(v, target) for v, target in zip(stack, targets, strict=True)]
            copy_each_([local(target) for target in targets], values)
        elif stack.data_ptr() != targets[0].data_ptr():
            # Otherwise the stack is a view of its only target.
            copy_each_(targets, stack.unbind())

    def load(self, key: str) -> Tensor:
        """It may be the state's own memory."""
        return self._stack([weight.state[key] for weight in self.weights])

    def store(self, key: str, stack: Tensor) -> None:
        self._unstack([weight.state[key] for weight in self.weights], stack)

    def seen(self, stack: Tensor) -> Tensor:
        """A stack in the parameters' shape, as the geometry sees it."""
        batch = stack if self._seen == self._stored else stack.reshape(self._seen)
        return batch.mT if self.form.transposed else batch

    def stored(self, batch: Tensor) -> Tensor:
        """The inverse of `seen`."""
        batch = batch.mT if self.form.transposed else batch
        return batch if self._seen == self._stored else batch.reshape(self._stored)

    def point(self) -> Point:
        return self.geometry.point(self.seen(self._stack([w.value for w in self.weights])))

    def gradient(self, point: Point) -> Tensor:
        egrad = self._stack([weight.grad for weight in self.weights]).to(self.dtype)
        return self.geometry.gradient(point, self.seen(egrad))

    def write(self, x: Tensor) -> None:
        stack = self.stored(x)
        if "master" in self.weights[0].state:
            self.store("master", stack)
        self._unstack([weight.param for weight in self.weights], stack)

    def snap(self) -> None:
        self.write(self.geometry.snap(self.point()))

    def numbers(self, values: Sequence[float], like: Tensor) -> Tensor | float:
        """A number for each weight, as a factor on the batch `like`."""
        if len(set(values)) == 1:
            return values[0]
        return self.each(like.real.new_tensor(values), like)

    def each(self, values: Tensor, like: Tensor) -> Tensor:
        """A vector with an entry for each weight, as a factor on the batch `like`."""
        if like.ndim == 1 or (like.ndim and len(self.weights) == 1):
            return values
        return values.reshape((-1,) * min(like.ndim, 1) + (1,) * (like.ndim - 1))

    def sample(self, batch: Tensor) -> Tensor:
        return self.stored(batch)[(slice(None), *sampled_columns(self._stored[1:]))]

    def learn_length(
        self, scalars: Tensor, gradient: Tensor, per_entry: float, bounds: tuple[float, float]
    ) -> None:
        """Updates the lengths in `scalars`, within `bounds`, by the rule of `length.py`.

        `gradient` is a sample. A length is the estimated distance of an entry over `per_entry`.
        """
        length, gain, _ = scalars.unbind(1)
        rows = len(self.weights), -1
        steps = [weight.state["step"] for weight in self.weights]
        gradient = gradient * self.numbers([self.lr * span(step) for step in steps], gradient)
        travel, pull = self.load("travel"), self.load("pull").add_(gradient)
        gain.sub_((gradient.conj() * travel).real.reshape(rows).sum(1))
        distance = gain / pull.abs().reshape(rows).sum(1).mul_(per_entry)
        length.clamp_(min=bounds[0])
        grown = torch.fmax(length, distance.nan_to_num(0, 0)).clamp_(max=min(bounds[1], 1e18))
        fade = (length / grown).square_()
        fade *= self.numbers([memory(step) ** span(step) for step in steps], fade)
        self.store("pull", pull.mul_(self.each(fade, pull)))
        gain.mul_(fade)
        length.copy_(grown)

    def add_travel(self, sample: Tensor) -> None:
        self.store("travel", self.load("travel").add_(sample))
