"""Evaluates the vector of losses, and checks that the problems are separate."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...geometry.space import Position
from ...objective.replay import Replay
from .space import Spaces

ENTANGLED = (
    "A loss depends on another problem's slice of the parameters, as after a mean over the first "
    "dimension, batch normalisation or a wrong broadcast. Loss i must depend on slice i alone. For "
    "one joint problem, use torch_riemopt.minimize."
)


class Evaluation(NamedTuple):
    position: Position
    #: The losses and gradients are in each problem's own `Losses.units`.
    loss: Tensor
    gradient: Tensor
    #: The rounding error of the loss.
    rounding: Tensor
    egrads: list[Tensor]


class Losses:
    def __init__(self, replay: Replay, spaces: Spaces) -> None:
        self._replay, self._spaces = replay, spaces
        self.evaluations = 0
        #: For each problem, a power of two near its first gradient.
        self.units = torch.ones(spaces.count, dtype=spaces.dtype, device=spaces.device)
        #: It stays on the device until the next transfer.
        self.entangled = torch.zeros((), dtype=torch.bool, device=spaces.device)
        self._next_check = 1

    def at(self, position: Position) -> Evaluation:
        spaces = self._spaces
        spaces.write(position)
        self.evaluations += 1
        try:
            losses = self._checked(self._replay())
            egrads = self._gradients(losses)
        except torch.linalg.LinAlgError:
            # At the start there is no step to shorten. Later, all are shortened.
            if self.evaluations == 1:
                raise
            losses = torch.full((spaces.count,), math.nan, device=spaces.device)
            egrads = [torch.zeros_like(point.x) for point in position]
        gradient = spaces.flatten(spaces.apply("gradient", position, egrads))
        products = [point.x * egrad for point, egrad in zip(position, egrads, strict=True)]
        sizes = spaces.flatten(products).abs_().sum(0)
        if self.evaluations == 1:
            largest = gradient.abs().amax(0).nan_to_num_(0, 0)
            self.units = torch.where(largest > 0, largest.log2().floor().exp2(), 1)
        loss = losses.detach().to(spaces.dtype) / self.units
        eps = max(spaces.eps, torch.finfo(losses.dtype).eps)
        rounding = 8 * eps * (loss.abs() + sizes / self.units)
        return Evaluation(position, loss, gradient.div_(self.units), rounding, egrads)

    def floor(self, at: Evaluation) -> Tensor:
        """The error that projecting the Euclidean gradient leaves in the Riemannian one."""
        spaces = self._spaces
        unprojected = spaces.flatten(spaces.apply("pull", at.position, at.egrads)) / self.units
        return 16 * spaces.eps * unprojected.square_().sum(0).sqrt_()

    def _checked(self, losses: Any) -> Tensor:
        count = self._spaces.count
        if not (
            isinstance(losses, Tensor) and losses.shape == (count,) and losses.is_floating_point()
        ):
            found = type(losses).__name__
            if isinstance(losses, Tensor):
                found = f"{losses.dtype} tensor of shape {tuple(losses.shape)}"
            raise ValueError(
                f"loss_fn must return a real vector of {count} losses, one for each slice of the "
                f"parameters' first dimension, but returned a {found}. Sum over the other "
                "dimensions only. For one scalar loss, use torch_riemopt.minimize."
            )
        if not losses.requires_grad:
            raise ValueError(
                "The losses have no gradient. Compute them from the parameters inside loss_fn, "
                "without detach() or no_grad."
            )
        return losses

    def _gradients(self, losses: Tensor) -> list[Tensor]:
        params = self._spaces.params

        def weighted(weights: Tensor, again: bool) -> list[Tensor]:
            with self._replay.callers_products():
                found = torch.autograd.grad(losses, params, weights, again, allow_unused=True)
            if all(grad is None for grad in found):
                raise ValueError("The losses do not depend on any of the given parameters.")
            return [
                torch.zeros_like(param) if grad is None else grad.to_dense()
                for param, grad in zip(params, found, strict=True)
            ]

        checks = self.evaluations >= self._next_check
        grads = weighted(torch.ones_like(losses), checks)
        if checks:
            # A start can hide a coupling, as when all slices are equal, so it looks again later.
            self._next_check = 3 * self._next_check
            # Powers of two scale a separate problem's gradient exactly.
            modulus = (13, 11, 7)[round(math.log(self.evaluations, 3)) % 3]
            powers = torch.arange(modulus, dtype=losses.dtype, device=losses.device).exp2()
            weights = powers.repeat(len(losses) // modulus + 1)[: len(losses)]
            for grad, scaled in zip(grads, weighted(weights, False), strict=True):
                plain = grad.reshape(len(losses), -1)
                error = (scaled.reshape(plain.shape) / weights[:, None] - plain).abs().amax(1)
                size = plain.abs().amax(1)
                differs = error > 1e-3 * size + torch.finfo(grad.dtype).tiny
                self.entangled |= (differs & error.isfinite()).any()
        forms = self._spaces.forms
        seen = [grad.reshape(form.shape) for grad, form in zip(grads, forms, strict=True)]
        return [g.mT if form.transposed else g for g, form in zip(seen, forms, strict=True)]
