"""The record of a constraint, which outlives the tensor that it was put on.

Loading, moving and sharding replace a module's parameter by a plain one. So the module keeps the
name of the constrained weight, and the optimizers look their parameters up among all such modules.
"""

import weakref
from functools import cache
from typing import Any, NamedTuple

import geoopt
from torch import Tensor, nn

from .manifolds.orthonormal import OrthogonalWeight

_ATTRIBUTE = "_riemopt_constraints"
_ALIVE: "weakref.WeakSet[Record]" = weakref.WeakSet()


class Record:
    """Pickled models name this class, so it must stay importable from here."""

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


class Constraint(NamedTuple):
    kind: str
    owner: str
    name: str


def record(module: nn.Module, name: str, kind: str) -> None:
    if _ATTRIBUTE not in vars(module):
        setattr(module, _ATTRIBUTE, Record(module))
    getattr(module, _ATTRIBUTE).kinds[name] = kind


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
