"""All that a step must know on the host before it changes anything, in one transfer."""

import math
from collections.abc import Sequence
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.shards import add_over_ranks, is_sharded, local
from . import plain
from .rules import rule_for
from .weight import Weight, real_rows, working_dtype


class Survey(NamedTuple):
    #: The weights whose gradients are not finite.
    broken: list[Weight]
    #: The plain weights.
    free: dict[Weight, tuple[plain.Parts, plain.Evidence]]
    #: The constrained weights that do not hold what the last step left in them.
    rewritten: list[Weight]


def _norms(tensors: list[Tensor]) -> list[Tensor]:
    if any(t.dtype not in (torch.float32, torch.float64) or is_sharded(t) for t in tensors):
        tensors = [real_rows(tensor) for tensor in tensors]
        if any(t.dtype != working_dtype(t) for t in tensors):
            return [torch.linalg.vector_norm(t, dtype=working_dtype(t)) for t in tensors]
    return list(torch._foreach_norm(tensors)) if tensors else []


def fingerprints(weights: Sequence[Weight]) -> dict[Tensor, Tensor]:
    """Numbers that change when someone writes a weight, even through `.data`."""
    params = [weight.param for weight in weights]
    return dict(zip(params, _norms(params), strict=True))


def survey(weights: Sequence[Weight], left: dict[Tensor, Tensor]) -> Survey:
    """Also sets each weight's `lr` and `grown`. `left` holds earlier steps' fingerprints."""
    parts = {weight: plain.Parts(weight) for weight in weights if weight.form.plain}
    norms = _norms([w.grad for w in weights] + [w.param for w in weights if w not in parts])
    now, norms = iter(norms[len(weights) :]), norms[: len(weights)]
    values: list[Tensor] = []
    for weight, square in zip(weights, torch._foreach_mul(norms, norms), strict=True):
        if weight in parts:
            values += parts[weight].measure(square)
        else:
            length, _, level = weight.state["scalars"].unbind()
            values += square, _change(weight, next(now), left.get(weight.param)), length, level
    if len({norm.device for norm in norms}) > 1:
        values = [value.to(values[0].device) for value in values]
    totals = torch.stack(values)
    if any(is_sharded(weight.param) for weight in weights):
        # Each rank holds all of a constrained weight's scalars.
        sums = [(w.param,) * 4 if w in parts else (w.param, w.param, None, None) for w in weights]
        totals = add_over_ranks(totals, list(chain(*sums)))
    # A rate on the device travels with the rest.
    lrs = {id(w.group): w.group["lr"] for w in weights}
    far = {key: lr for key, lr in lrs.items() if isinstance(lr, Tensor) and not lr.is_cpu}
    if far:
        totals = torch.cat([totals, *(lr.to(totals).reshape(1) for lr in far.values())])
    numbers = iter(totals.tolist())

    found = Survey([], {}, [])
    for weight in weights:
        if weight in parts:
            evidence = plain.Evidence(*islice(numbers, 4))
            found.free[weight], square_on_host = (parts[weight], evidence), evidence.gradient_square
        else:
            square_on_host, change, length_on_host, weight.level = islice(numbers, 4)
            if change != 0:
                found.rewritten.append(weight)
            # The device holds the bound in its own precision.
            weight.grown = rule_for(weight.form).has_grown(weight, (1 + 1e-6) * length_on_host)
        if not math.isfinite(square_on_host):
            found.broken.append(weight)
    rates = {key: next(numbers) if key in far else float(lr) for key, lr in lrs.items()}
    for weight in weights:
        weight.lr = rates[id(weight.group)]
    return found


def _change(weight: Weight, now: Tensor, before: Tensor | None) -> Tensor:
    if before is None or before.device != now.device:
        return torch.ones_like(now)
    if "master" in weight.state:
        param = local(weight.param)
        return (local(weight.value).to(param.dtype) != param).sum(dtype=now.dtype)
    return now.ne_(before)
