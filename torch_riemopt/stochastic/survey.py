"""All that a step must know on the host before it changes anything, in one transfer."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.shards import add_over_ranks, local
from . import plain
from .rules import rule_for
from .weight import Weight, real, working_dtype


class Survey(NamedTuple):
    #: The weights whose gradients are not finite.
    broken: list[Weight]
    evidence: dict[Weight, plain.Evidence]
    #: The constrained weights that do not hold what the last step left in them.
    rewritten: list[Weight]


def _norms(tensors: Sequence[Tensor]) -> list[Tensor]:
    tensors = [real(local(tensor)) for tensor in tensors]
    if all(t.dtype == working_dtype(t) for t in tensors):
        return list(torch._foreach_norm(tensors)) if tensors else []
    return [torch.linalg.vector_norm(t, dtype=working_dtype(t)) for t in tensors]


def fingerprints(weights: Sequence[Weight]) -> dict[Tensor, Tensor]:
    """Numbers that change when someone writes a weight, even through `.data`."""
    params = [weight.param for weight in weights]
    return dict(zip(params, _norms(params), strict=True))


def survey(weights: Sequence[Weight], left: dict[Tensor, Tensor]) -> Survey:
    """Also sets each weight's `lr` and `grown`. `left` holds earlier steps' fingerprints."""
    now = fingerprints([weight for weight in weights if not weight.form.plain])
    squares = torch._foreach_pow(_norms([weight.grad for weight in weights]), 2)
    values: list[Tensor] = []
    sources: list[Tensor | None] = []
    for weight, square in zip(weights, squares, strict=True):
        param = weight.param
        if weight.form.plain:
            values += plain.measure(weight, square)
            sources += [param] * len(plain.Evidence._fields)
        else:
            length, _, level = weight.state["scalars"].unbind()
            values += square, _change(weight, now[param], left.get(param)), length, level
            sources += param, param, None, None
    device = values[0].device
    totals = add_over_ranks(torch.stack([value.to(device) for value in values]), sources)
    # A rate on the device travels with the rest.
    lrs = {id(w.group): w.group["lr"] for w in weights}
    far = {key: lr for key, lr in lrs.items() if isinstance(lr, Tensor) and not lr.is_cpu}
    if far:
        totals = torch.cat([totals, *(lr.to(totals).reshape(1) for lr in far.values())])
    numbers = iter(totals.tolist())

    found = Survey([], {}, [])
    for weight in weights:
        if weight.form.plain:
            found.evidence[weight] = plain.Evidence(*islice(numbers, len(plain.Evidence._fields)))
            square_on_host = found.evidence[weight].gradient_square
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
    return (now - before).abs_()
