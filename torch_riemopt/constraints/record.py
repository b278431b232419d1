"""The record of a constraint, which outlives the tensor that it was put on.

Loading, moving and sharding replace a module's parameter by a plain one. So the module keeps the
name of the constrained weight, and the optimizers look their parameters up among all such modules.
"""

import weakref
from functools import cache
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor, nn
from torch.__future__ import get_swap_module_params_on_conversion

from ..manifolds.orthonormal import OrthogonalWeight

_ATTRIBUTE = "_riemopt_constraints"
_ALIVE: "weakref.WeakSet[Record]" = weakref.WeakSet()


class Record:
    """Pickled models name this class, so it must stay importable from here."""

    #: How many constraints have been added to any record, so that a reader can tell when to look.
    additions = 0

    def __init__(self, module: nn.Module) -> None:
        # Holding the module would make a cycle, which frees a model's memory late.
        self.parameters = module._parameters
        self.owner = type(module).__name__
        #: For each constrained weight's name, that of the function that constrained it.
        self.kinds: dict[str, str] = {}
        _ALIVE.add(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _ALIVE.add(self)


def _swappable(convert: Any) -> Any:
    def method(self: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        result = convert(self, *args, **kwargs)
        if result is self and not torch.is_grad_enabled():
            return result.detach() if get_swap_module_params_on_conversion() else result
        return result

    return method


class ConstrainedParameter(geoopt.ManifoldParameter):
    """Under swap on conversion, torch refuses a subclass that a conversion returns unchanged.

    Pickled models name this class, so it must stay importable from here.
    """

    to, cpu, cuda = map(_swappable, (Tensor.to, Tensor.cpu, Tensor.cuda))
    half, bfloat16 = map(_swappable, (Tensor.half, Tensor.bfloat16))
    float, double = map(_swappable, (Tensor.float, Tensor.double))


class Constraint(NamedTuple):
    kind: str
    owner: str
    name: str


def add(module: nn.Module, name: str, kind: str) -> None:
    if _ATTRIBUTE not in vars(module):
        setattr(module, _ATTRIBUTE, Record(module))
    getattr(module, _ATTRIBUTE).kinds[name] = kind
    Record.additions += 1


def kind_of(module: nn.Module, name: str) -> str | None:
    return getattr(module, _ATTRIBUTE).kinds.get(name) if _ATTRIBUTE in vars(module) else None


def recorded() -> dict[int, Constraint]:
    """The constraints of all living modules, by the id of the parameter that now has each."""
    return {
        id(each.parameters.get(name)): Constraint(kind, each.owner, name)
        for each in list(_ALIVE)
        for name, kind in each.kinds.items()
    }


def new_manifold(kind: str, shape: tuple[int, ...]) -> geoopt.Manifold:
    return OrthogonalWeight(shape) if kind == "orthogonal" else geoopt.SymmetricPositiveDefinite()


_shared_manifold = cache(new_manifold)


def manifold_of(param: Tensor, constraint: Constraint | None) -> geoopt.Manifold | None:
    if isinstance(param, geoopt.ManifoldTensor):
        return param.manifold
    return None if constraint is None else _shared_manifold(constraint.kind, tuple(param.shape))
