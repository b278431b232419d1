"""The saved form of an optimizer.

It is torch's `state_dict` plus "format_version", "optimizer" and "shapes". The state of the run
lies under one key of its own, where torch neither casts it nor ties it to one parameter. Any change
of this form needs a new version and a migration in `restore`: old checkpoints must keep opening.
"""

import dataclasses
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..line_search import Armijo, LineSearch, ModifiedArmijo, NoLineSearch, NonmonotoneArmijo

VERSION = 1
KEY: Any = "run"

_SEARCHES = {c.__name__: c for c in (Armijo, ModifiedArmijo, NoLineSearch, NonmonotoneArmijo)}


def _plain_copy(value: Any, device: torch.device | None = None) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(device, copy=True)
    if isinstance(value, dict):
        return {key: _plain_copy(entry, device) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain_copy(entry, device) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, LineSearch) and dataclasses.is_dataclass(value):
        return {"name": type(value).__name__, **dataclasses.asdict(value)}
    return value


def export(state_dict: dict[str, Any], kind: str, params: Sequence[Tensor]) -> dict[str, Any]:
    shapes = [list(param.shape) for param in params]
    return {
        **_plain_copy(state_dict),
        "format_version": VERSION,
        "optimizer": kind,
        "shapes": shapes,
    }


def restore(saved: dict[str, Any], kind: str, params: Sequence[Tensor]) -> dict[str, Any]:
    """A copy of `saved` that torch's `load_state_dict` can take."""
    if saved.get("optimizer") != kind or "format_version" not in saved:
        source = saved.get("optimizer", "an optimizer outside torch_riemopt")
        raise ValueError(
            f"This state was saved by {source}, and cannot be loaded into {kind}. Construct the "
            "same optimizer, or load only the model's weights."
        )
    if saved["format_version"] > VERSION:
        raise ValueError(
            f"This state has format version {saved['format_version']}, which is newer than this "
            f"release reads ({VERSION}). Upgrade torch_riemopt."
        )
    shapes = [list(param.shape) for param in params]
    if saved["shapes"] != shapes:
        pairs = enumerate(zip_longest(saved["shapes"], shapes, fillvalue="absent"))
        index, (was, now) = next((i, pair) for i, pair in pairs if pair[0] != pair[1])
        raise ValueError(
            f"This state belongs to parameters of other shapes: parameter {index} was {was} and "
            f"is {now}. Give the optimizer the same parameters in the same order."
        )
    device = next((param.device for param in params if param.requires_grad), None)
    restored = {**_plain_copy({**saved, "state": {}}), "state": _plain_copy(saved["state"], device)}
    for group in restored["param_groups"]:
        if isinstance(search := group.get("line_search"), dict):
            group["line_search"] = _SEARCHES[search.pop("name")](**search)
    return restored
