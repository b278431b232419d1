"""Unconstrained weights: Adam's direction with Nesterov's momentum, at one learned length.

    x ← x - lr·d·size·settling(age)·(βm + (1 - β)g) / √v

All share d, because a small weight alone gives too little evidence for it. `size` is the root of
the weight's own scale at the start, so that an embedding table keeps up with the layers.
"""

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.shards import is_sharded, local
from .length import memory, new_sums, sampled_columns, settling
from .weight import Weight, adopt_outside_writes, batches, real_rows, zeros

#: Short enough for pretrained weights.
FIRST_LENGTH = 2e-4
#: On a loss without a minimum, the length stops here and the weights stay finite.
LONGEST = 1e12
#: A weight that starts near zero counts as one of this scale.
LEAST_SCALE = 0.02
#: Adam's ε, relative to all gradients. It keeps one that is mere rounding from being blown up.
EPSILON = 1e-4
#: The length that suits most new networks, and the boldness there.
USUAL_LENGTH, BOLDNESS = 0.1, 1.25
#: Once the gradients' mean square has halved, a long length grows ever less boldly after this step.
PATIENCE, LEAST_BOLDNESS = 25, 0.25
#: What a step adds to the age while a schedule is at work, which settles the run by itself.
SCHEDULED_AGEING = 0.05
#: The first estimates count 1 + HASTE times more. The surplus falls to 1/e in HASTY_STEPS.
HASTE, HASTY_STEPS = 1.5, 25

_TENSORS = itemgetter("momentum", "square", "travel", "pull")


class Evidence(NamedTuple):
    """Sums over one weight's entries, which the update needs on the host."""

    gradient_square: float
    #: Σx², at the first step only.
    value_square: float
    #: ⟨g, travel⟩ and ‖pull‖₁ over the sampled columns.
    slope: float
    pull: float


def new_state(param: Tensor) -> dict[str, Any]:
    """`age` is the count for `settling` at the next step."""
    numbers = {"length": FIRST_LENGTH, "size": 1.0, "gain": 0.0, "gradient_square": 0.0}
    history = {"age": 1.0, "highest_lr": 0.0, "highest_square": 0.0}
    return {"square": zeros(param), **new_sums(param), **numbers, **history}


class Parts:
    """A weight's tensors as one step computes with them: real, and of this rank's rows."""

    def __init__(self, weight: Weight) -> None:
        param, state = weight.param, weight.state
        tensors = [weight.value, weight.grad, *_TENSORS(state)]
        if param.is_complex() or is_sharded(param):
            tensors = [real_rows(tensor) for tensor in tensors]
        self.value, self.grad, self.momentum, self.square, self.travel, self.pull = tensors
        self._columns, self._new = sampled_columns(param.shape), state["step"] == 0
        self._param, self.sampled_grad = param, self.sample(self.grad)

    def sample(self, tensor: Tensor) -> Tensor:
        return tensor[self._columns] if self._columns else tensor

    def measure(self, gradient_square: Tensor) -> list[Tensor]:
        """This rank's share of the `Evidence`."""
        slope = (self.sampled_grad * self.travel).sum()
        start = real_rows(self._param).to(slope.dtype).square().sum() if self._new else slope
        return [gradient_square, start, slope, torch.linalg.vector_norm(self.pull, 1)]


def update(found: dict[Weight, tuple[Parts, Evidence]], entries: float) -> None:
    """One step, with scratch space for no more than `entries` at a time."""
    weights, evidence, squares = list(found), [seen for _, seen in found.values()], 0.0
    for weight, seen in zip(weights, evidence, strict=True):
        state = weight.state
        if state["step"] == 0:
            scale = math.sqrt(seen.value_square / weight.param.numel())
            state["size"] = math.sqrt(max(scale, LEAST_SCALE))
        weight.count_step()
        change = seen.gradient_square - state["gradient_square"]
        state["gradient_square"] += (1 - weight.fading) * change
        square = state["gradient_square"] / (1 - weight.fading ** state["step"])
        state["highest_square"] = max(state["highest_square"], square)
        squares += square
    shrunk = squares < sum(weight.state["highest_square"] for weight in weights) / 2
    length = _learned_length(weights, evidence, shrunk)
    epsilon = EPSILON * math.sqrt(squares / sum(w.param.numel() for w in weights))
    for batch in batches(weights, entries):
        factors = [_advance(weight, length, found[weight][1].slope) for weight in batch]
        _move(batch, [found[weight][0] for weight in batch], factors, epsilon)


def _grow_older(state: dict[str, Any], lr: float) -> None:
    """A rate that rises, or that has been higher, follows a schedule."""
    state["age"] += 1 if state["highest_lr"] in (0, lr) else SCHEDULED_AGEING
    state["highest_lr"] = max(state["highest_lr"], lr)


def _learned_length(weights: Sequence[Weight], evidence: Sequence[Evidence], shrunk: bool) -> float:
    gain = pull = 0.0
    for weight, seen in zip(weights, evidence, strict=True):
        state = weight.state
        share = state["length"] ** 2 * weight.param.numel() / state["pull"].numel()
        gain += share * state["gain"]
        pull += share * state["size"] * seen.pull
    length = max(weight.state["length"] for weight in weights)
    step = max(weight.state["step"] for weight in weights)
    estimate = _boldness(length, step, shrunk) * gain / pull if pull > 0 else 0.0
    return max(min(LONGEST, estimate), length)


def _boldness(length: float, step: int, shrunk: bool) -> float:
    """The length over the estimated distance, which is a lower bound."""
    # Like a prior, this draws the length towards the usual one.
    boldness = max(BOLDNESS * (USUAL_LENGTH / length) ** 0.25, 0.5)
    if shrunk and length > USUAL_LENGTH / 3:
        # Once a classifier has learned its data, its minimum recedes without end.
        boldness = max(boldness * min(PATIENCE / step, 1), LEAST_BOLDNESS)
    # A short run must not spend itself on finding the length.
    return boldness * (1 + HASTE * math.exp(-step / HASTY_STEPS))


def _advance(weight: Weight, length: float, slope: float) -> tuple[float, ...]:
    """Updates the state's numbers, and decays the weight.

    Returns the factors on the whole step, on its momentum, on its gradient, and on the old pull.
    """
    state, beta = weight.state, weight.group["momentum"]
    fade = memory(state["step"]) * (state["length"] / length) ** 2
    state["length"], state["gain"] = length, fade * state["gain"] - weight.lr * slope
    rate = weight.lr * length * state["size"] * settling(state["age"])
    _grow_older(state, weight.lr)
    if "master" in state:
        adopt_outside_writes(weight)
    if weight.group["weight_decay"]:
        local(weight.value).mul_(math.exp(-rate * weight.group["weight_decay"]))
    # Both averages start from zero.
    mass = beta * state["momentum_mass"] + 1 - beta
    rate *= math.sqrt(1 - weight.fading ** state["step"]) / mass
    return -rate, -rate * beta, -rate * (1 - beta), fade


def _shares(weight: Weight) -> tuple[float, float]:
    """Those of the old mean square and of the new gradient. The mean starts from zero."""
    fading, extra = weight.fading, weight.forgetting
    return fading * (1 - extra), 1 - fading + extra * (fading - fading ** weight.state["step"])


def _move(
    weights: list[Weight], parts: list[Parts], factors: list[tuple[float, ...]], epsilon: float
) -> None:
    rates, nesterov, fresh, fades = zip(*factors, strict=True)
    values, momenta = [each.value for each in parts], [each.momentum for each in parts]
    grads = [p.grad if p.grad.dtype == p.value.dtype else p.grad.to(p.value.dtype) for p in parts]
    squares = [each.square for each in parts]
    for momentum, grad, weight in zip(momenta, grads, weights, strict=True):
        momentum.lerp_(grad, 1 - weight.group["momentum"])
    kept, added = zip(*map(_shares, weights), strict=True)
    torch._foreach_mul_(squares, kept)
    torch._foreach_addcmul_(squares, grads, grads, added)
    roots = torch._foreach_sqrt(squares)
    torch._foreach_add_(roots, max(epsilon, 1e-20))
    torch._foreach_addcdiv_(values, momenta, roots, nesterov)
    torch._foreach_addcdiv_(values, grads, roots, fresh)

    torch._foreach_addcdiv_(
        [each.travel for each in parts],
        [each.sample(each.momentum) for each in parts],
        [each.sample(root) for each, root in zip(parts, roots, strict=True)],
        rates,
    )
    torch._foreach_mul_([each.pull for each in parts], fades)
    for each, weight in zip(parts, weights, strict=True):
        each.pull.add_(each.sampled_grad, alpha=weight.lr)
        if "master" in weight.state:
            local(weight.param).copy_(local(weight.value))
