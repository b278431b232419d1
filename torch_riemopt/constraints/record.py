"""The record of a constraint, which outlives the tensor that it was put on.

Loading, moving and sharding replace a module's parameter by a plain one. So the module keeps the
name of the constrained weight, and the optimizers look their parameters up among all such modules.
"""

import sys
import weakref
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor, nn
from torch.__future__ import get_swap_module_params_on_conversion

from ..manifolds.fixed_norm import FixedNorm
from ..manifolds.orthonormal import OrthogonalWeight

_ATTRIBUTE = "_riemopt_constraints"
_FSDP_STATES = "_module_state_mapping"
_WRAPPING = nn.Parameter.__new__.__code__
_ALIVE: "weakref.WeakSet[Record]" = weakref.WeakSet()


class Constraint(NamedTuple):
    """Pickled optimizers name this class, so it must stay importable from here."""

    #: The function that made it.
    kind: str
    owner: str
    name: str
    #: That function's further arguments, by name.
    options: tuple[tuple[str, Any], ...] = ()

    @property
    def call(self) -> str:
        shown = [f", {k}" if k == "manifold" else f", {k}={v!r}" for k, v in self.options]
        return f"torch_riemopt.{self.kind}(module, {self.name!r}{''.join(shown)})"

    def manifold_for(self, weight: Tensor) -> geoopt.Manifold:
        if self.kind == "constrain":
            return dict(self.options)["manifold"]
        return _manifold(self.kind, self.options, tuple(weight.shape), weight.is_complex())


@cache
def _manifold(kind: str, options: Any, shape: tuple[int, ...], is_complex: bool) -> geoopt.Manifold:
    """It follows the weight's shape, which may change."""
    given = dict(options)
    if kind == "orthogonal":
        return OrthogonalWeight(shape, **given)
    if kind == "unit_norm":
        dims = tuple(sorted(dim % len(shape) - len(shape) for dim in given["dim"]))
        return FixedNorm(dims, given["radius"], is_complex)
    return geoopt.SymmetricPositiveDefinite()


class Record:
    """Pickled models name this class, so it must stay importable from here."""

    #: How many constraints have been added to any record, so that a reader can tell when to look.
    additions = 0

    def __init__(self, module: nn.Module) -> None:
        # Holding the module would make a cycle, which frees a model's memory late.
        self.parameters, self.children = module._parameters, module._modules
        self.owner = type(module).__name__
        #: For each constrained weight's name, that of the function that constrained it.
        self.kinds: dict[str, str] = {}
        self.options: dict[str, tuple[tuple[str, Any], ...]] = {}
        self._enlist()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack some of it.
        vars(self).update({"children": {}, "options": {}} | state)
        self._enlist()

    def _enlist(self) -> None:
        # The watch reads the records, so it cannot be imported before them.
        from .watch import watch_other_optimizers

        _ALIVE.add(self)
        Record.additions += 1
        watch_other_optimizers()

    def constraint(self, name: str) -> Constraint:
        return Constraint(self.kinds[name], self.owner, name, self.options.get(name, ()))

    def sources(self, name: str) -> list[Tensor]:
        """The parameters from which `prune` or `parametrize` now computes the weight `name`."""
        found = [p for n, p in self.parameters.items() if n.startswith(f"{name}_")]
        computed: Any = self.children.get("parametrizations") or {}
        found += computed[name].parameters(recurse=False) if name in computed else ()
        return [param for param in found if param is not None]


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

    def detach(self) -> Tensor:
        # torch refuses to wrap a subclass in another parameter, in words that name no cure.
        if not torch.compiler.is_compiling() and sys._getframe(1).f_code is _WRAPPING:
            raise ValueError(
                "A constrained weight cannot be wrapped in another Parameter, as weight_norm "
                "tries to: it would lose its constraint. Use one of the two; unit_norm and a gain "
                "of your own do what weight_norm does. To copy the values, wrap weight.detach()."
            )
        return Tensor.detach(self)


def add(module: nn.Module, constraint: Constraint) -> None:
    if _ATTRIBUTE not in vars(module):
        setattr(module, _ATTRIBUTE, Record(module))
    record = getattr(module, _ATTRIBUTE)
    record.kinds[constraint.name] = constraint.kind
    record.options[constraint.name] = constraint.options
    record.children = module._modules
    Record.additions += 1


def _set_aside_by_fsdp() -> Iterator[tuple[Tensor, Constraint]]:
    """After a forward pass, a module may hold a whole copy in place of the shard that trains."""
    states = getattr(sys.modules.get("torch.distributed._composable_state"), _FSDP_STATES, {})
    for state in list(states.values()):
        state = state() if isinstance(state, weakref.ref) else state
        groups = getattr(state, "_fsdp_param_groups", None)
        for group in groups or [getattr(state, "_fsdp_param_group", None)]:
            for each in getattr(group, "fsdp_params", ()):
                place = each._module_info
                record = vars(place.module).get(_ATTRIBUTE)
                if record is not None and place.param_name in record.kinds:
                    yield each.sharded_param, record.constraint(place.param_name)


def recorded() -> dict[int, Constraint]:
    """The constraints of all living modules, by the id of the parameter that now has each."""
    found = {id(param): constraint for param, constraint in _set_aside_by_fsdp()}
    for record in list(_ALIVE):
        for name in record.kinds.keys() & record.parameters.keys():
            found[id(record.parameters[name])] = record.constraint(name)
    return found


def displaced() -> dict[int, Constraint]:
    """The constraints of weights that are no parameters any more, by the ids of their sources."""
    return {
        id(param): record.constraint(name)
        for record in list(_ALIVE)
        for name in record.kinds.keys() - record.parameters.keys()
        for param in record.sources(name)
    }


def manifold_of(param: Tensor, constraint: Constraint | None) -> geoopt.Manifold | None:
    """A parameter's own manifold comes first, unless copying or resizing has made it stale."""
    own = param.manifold if isinstance(param, geoopt.ManifoldTensor) else None
    if constraint is None:
        return own
    blank = own is None or (type(own) is geoopt.Euclidean and not own.ndim)
    resized = isinstance(own, OrthogonalWeight) and own.shape != param.shape
    return constraint.manifold_for(param) if blank or resized else own
