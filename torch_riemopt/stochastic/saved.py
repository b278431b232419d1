"""The state of one parameter, as it is created and as it is loaded."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.format import checked_version
from ..common.shards import local
from ..geometry.form import Form
from . import batch, plain, points
from .weight import fading, state_for, zeros

KIND = "StochasticMomentum"


def new_state(param: Tensor, form: Form) -> dict[str, Any]:
    state = {"step": 0, "momentum": zeros(param), "momentum_mass": 0.0}
    if form.plain:
        return state | plain.new_state(param)
    state |= batch.new_state(param)
    return state if form.geometry.has_frames else state | points.new_state(param, form)


def restore(
    saved: dict[str, Any],
    params: Sequence[Tensor],
    forms: Sequence[Form],
    name: Callable[[Tensor], str],
) -> dict[Tensor, dict[str, Any]]:
    """A checked copy of each parameter's state."""
    version = checked_version(saved, KIND)
    groups = {key: group for group in saved["param_groups"] for key in group["params"]}
    restored = {}
    # torch refuses another number of parameters.
    for (key, group), param, form in zip(groups.items(), params, forms, strict=False):
        if state := saved["state"].get(key):
            wanted = new_state(torch.empty(param.shape, dtype=param.dtype, device="meta"), form)
            if version < 4 and "length" in state:
                state = _with_history(state)
            if _shapes(state) != _shapes(wanted):
                raise ValueError(
                    f"{name(param)} has another shape or constraint than when this state was "
                    "saved. Give the optimizer the same parameters in the same order, with the "
                    "same constraints."
                )
            restored[param] = {entry: state_for(param, value) for entry, value in state.items()}
            if version == 2:
                _from_version_2(restored[param], fading(group))
    return restored


def _with_history(state: dict[str, Any]) -> dict[str, Any]:
    """Before version 4 each step aged a plain weight, and its gradients counted as shrunk."""
    return {"age": state["step"] + 1.0, "highest_lr": 0.0, "highest_square": math.inf} | state


def _from_version_2(state: dict[str, Any], now: float) -> None:
    """Its mean squares faded more slowly, and so had gathered less of their weight."""
    if "points" in state:
        square, visits, _ = local(state["points"]).unbind(-1)
        square *= ((1 - now**visits) / (1 - 0.999**visits)).nan_to_num(1)
    elif steps := state["step"]:
        factor = (1 - now**steps) / (1 - 0.99**steps)
        if "scalars" in state:
            state["scalars"][2] *= factor
        else:
            state["square"] *= factor
            state["gradient_square"] *= factor


def _shapes(state: dict[str, Any]) -> dict[str, Any]:
    return {key: getattr(value, "shape", ()) for key, value in state.items() if key != "master"}
