"""What every optimizer here knows of its parameters: their names and their manifolds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import geoopt
import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from ..common.validate import Unfit
from ..constraints.record import Constraint, Record, manifold_of, recorded


class ManifoldOptimizer(torch.optim.Optimizer):
    def __init__(self, params: ParamsT, defaults: dict[str, Any], module: nn.Module | None) -> None:
        if isinstance(params, nn.Module):
            raise TypeError("params is a module. Pass model.parameters(), and module=model.")
        if module is not None and not isinstance(module, nn.Module):
            raise TypeError(f"module must be a torch.nn.Module, got {type(module).__name__}.")
        self._module = module
        self._forget()
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds parameters, which may have their own `lr` and `weight_decay`."""
        super().add_param_group(dict(param_group))
        try:
            self._admit(self.param_groups[-1], param_group)
        except ValueError:
            self.param_groups.pop()
            raise

    def _admit(self, group: dict[str, Any], given: dict[str, Any]) -> None:
        """Checks and completes the newest `group`, for which the user wrote `given`."""
        raise NotImplementedError

    def _forget(self) -> None:
        """Empties what is not saved, and can be found again."""
        self._constraints: dict[Tensor, Constraint | None] = {}
        self._additions = -1

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "_module": self._module,
            "_constraints": self._constraints,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickling does not call the constructor, and `load_state_dict` ends here too.
        known = vars(self).get("_constraints", {})
        self._forget()
        self._constraints = known
        super().__setstate__(state)

    @property
    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _manifolds(self, params: Sequence[Tensor]) -> list[geoopt.Manifold | None]:
        """A record is kept once found, because a sharded module holds other tensors at times."""
        known = self._constraints
        if self._additions != Record.additions or any(param not in known for param in params):
            records, current = recorded(), self._params
            if known.keys() - current:
                # A wrapper has replaced the parameters, whose memory must not be held here.
                self._forget()
            known = self._constraints = {p: records.get(id(p), known.get(p)) for p in current}
            self._additions = Record.additions
        return [manifold_of(param, known[param]) for param in params]

    def _name(self, param: Tensor) -> str:
        named = () if self._module is None else self._module.named_parameters()
        alias = next((repr(name) for name, each in named if each is param), None)
        if alias is None and (constraint := self._constraints.get(param)):
            alias = f"{constraint.name!r} of a {constraint.owner}"
        for number, group in enumerate(self.param_groups):
            for index, each in enumerate(group["params"]):
                if each is param:
                    alias = repr(group["param_names"][index]) if "param_names" in group else alias
                    suffix = f" ({alias})" if alias else ""
                    return f"The parameter {index} of group {number}{suffix}"
        raise KeyError("not a parameter of this optimizer")

    @contextmanager
    def _naming(self, param: Tensor) -> Iterator[None]:
        try:
            yield
        except Unfit as fault:
            raise ValueError(f"{self._name(param)} {fault}") from None

    def _trains(self, tensor: Tensor) -> bool:
        return tensor.requires_grad and any(
            param is tensor and group["lr"] > 0
            for group in self.param_groups
            for param in group["params"]
        )

    def _off_manifold(self, param: Tensor, words: str) -> ValueError:
        cure = "`with torch.no_grad(): p.copy_(p.manifold.projx(p))`, or `p.proj_()` there"
        if constraint := self._constraints.get(param):
            call = f"torch_riemopt.{constraint.kind}(module, {constraint.name!r})"
            cure = f"it was initialised or loaded after it was constrained, so call `{call}` again"
        return ValueError(
            f"{self._name(param)}, of shape {tuple(param.shape)}, is not on its manifold, "
            f"{type(self._manifolds([param])[0]).__name__}: {words}. Project it first: {cure}."
        )
