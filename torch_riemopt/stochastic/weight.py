"""A parameter as one step sees it, and the state that all updates keep for it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..common.shards import local, zeros_by_rows
from ..geometry.form import Form

#: The factor by which the mean square of the gradients fades at each step.
FADING = 0.95
#: At the start it fades faster, and less so until this step.
EARLY_FADING, EARLY_STEPS = 0.8, 100


def fading(group: dict[str, Any]) -> float:
    """A mean square that faded faster than the momentum would blow their quotient up."""
    return max(FADING, group["momentum"])


@dataclass(slots=True, eq=False)
class Weight:
    param: Tensor
    grad: Tensor
    form: Form
    state: dict[str, Any]
    group: dict[str, Any]
    fading: float
    #: The group's, once it is on the host.
    lr: float = 0.0
    #: Whether a constrained weight's length has reached its bound, and needs no more evidence.
    grown: bool = False
    #: The last of a constrained weight's scalars before this step; see `eager.py`.
    level: float = 0.0

    @property
    def value(self) -> Tensor:
        """What the update moves: the parameter, or its float32 master if it has half precision."""
        return self.state.get("master", self.param)

    @property
    def youth(self) -> float:
        """Falls from 1 to 0 over the first steps."""
        return max(1 - self.state["step"] / EARLY_STEPS, 0)

    @property
    def forgetting(self) -> float:
        """The share of the mean square that the newest gradient replaces, on top of the fading.

        Early gradients can shrink by orders of magnitude, and their memory would stall the run.
        """
        fastest = max(EARLY_FADING, self.group["momentum"])
        return (1 - fastest / self.fading) * self.youth

    def count_step(self) -> None:
        """Also keeps the total weight of the gradients in the momentum, which starts from 0."""
        momentum = self.group["momentum"]
        self.state["step"] += 1
        self.state["momentum_mass"] = momentum * self.state["momentum_mass"] + 1 - momentum


_at_least_single = cache(partial(torch.promote_types, torch.float32))


def working_dtype(param: Tensor) -> torch.dtype:
    return _at_least_single(param.dtype)


def zeros(param: Tensor, shape: Sequence[int] | None = None) -> Tensor:
    if shape is None:
        return torch.zeros_like(param, dtype=working_dtype(param))
    return zeros_by_rows(param, shape, working_dtype(param))


def match_precision(weight: Weight) -> None:
    """Keeps a master exactly while the parameter needs one, also after `model.to(...)`."""
    param, state = weight.param, weight.state
    dtype = working_dtype(param)
    if dtype == param.dtype:
        state.pop("master", None)
    elif "master" not in state:
        state["master"] = param.detach().to(dtype)
    if state["momentum"].dtype != dtype or state["momentum"].device != param.device:
        state.update({key: state_for(param, value) for key, value in state.items()})


def state_for(param: Tensor, value: Any) -> Any:
    """A copy of one entry of the state, on the device and in the precision that `param` needs."""
    if not isinstance(value, Tensor):
        return value
    dtype = working_dtype(param)
    return value.to(param.device, dtype if value.is_complex() else dtype.to_real(), copy=True)


def merged(master: Tensor, param: Tensor) -> Tensor:
    """Where the parameter is no longer its master's rounding, someone else has written it."""
    return torch.where(master.to(param.dtype) == param, master, param)


def adopt_outside_writes(weight: Weight) -> None:
    master = local(weight.state["master"])
    master.copy_(merged(master, local(weight.param)))


def real_rows(tensor: Tensor) -> Tensor:
    """This rank's rows, with each complex entry as two real ones."""
    tensor = local(tensor)
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def batches(weights: Sequence[Weight], entries: float) -> Iterator[list[Weight]]:
    """Runs of `weights` that together have at most `entries`, or one weight."""
    batch: list[Weight] = []
    size = 0
    for weight in weights:
        size += weight.param.numel()
        if batch and size > entries:
            yield batch
            batch, size = [], weight.param.numel()
        batch.append(weight)
    if batch:
        yield batch
