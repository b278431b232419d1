"""What is known of an optimizer's parameters: their names and their manifolds."""

import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import geoopt
import torch
from torch import Tensor, nn

from ..common.precision import working_dtype
from ..common.validate import Unfit
from ..geometry.form import Form, drift, is_rounding, refuse_trained_hyperboloid
from .record import Constraint, Record, displaced, manifold_of, recorded


class Members:
    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        module: nn.Module | None = None,
        constraints: dict[Tensor, Constraint | None] | None = None,
    ) -> None:
        # The optimizer holds this object, and a cycle would free its state late.
        self._optimizer, self._module = weakref.proxy(optimizer), module
        #: A record is kept once found, because a module holds other tensors at times.
        self.constraints = constraints or {}
        self._additions, self._looks = -1, 0
        self._said: set[str] = set()

    @property
    def params(self) -> list[Tensor]:
        return [param for group in self._optimizer.param_groups for param in group["params"]]

    def manifolds(
        self, params: Sequence[Tensor], on_replacement: Callable[[], None] = lambda: None
    ) -> list[geoopt.Manifold | None]:
        """Calls `on_replacement` if a wrapper has taken parameters out of the optimizer."""
        self._looks += 1
        # A module can be changed at any time, but looking at every step would slow small ones.
        due = self._looks <= 8 or self._looks % 64 == 0 or self._additions != Record.additions
        if (due or any(param not in self.constraints for param in params)) and self._look():
            on_replacement()
        return [manifold_of(param, self.constraints[param]) for param in params]

    def _look(self) -> bool:
        records, moved, before = recorded(), displaced(), self.constraints
        self.constraints = {p: records.get(id(p), before.get(p)) for p in self.params}
        self._additions = Record.additions
        for param, constraint in self.constraints.items():
            if id(param) in moved and id(param) not in records:
                lost = moved[id(param)]
                self._warn(
                    f"{lost.name!r} of a {lost.owner} was constrained, but prune, parametrize or "
                    "weight_norm now computes it from other parameters, so the constraint does "
                    "not hold for it. Undo that, or constrain the parameter that it comes from."
                )
            elif manifold_of(param, constraint) is None and hasattr(param, "manifold"):
                self._warn(
                    f"{self.name(param)} has a `manifold` attribute, but is no "
                    "geoopt.ManifoldParameter, so it is trained as a plain weight. Use "
                    "torch_riemopt.constrain with a geoopt manifold, or that library's optimizer."
                )
        gone = [param for param in before if param not in self.constraints]
        new = [param for param in self.constraints if param not in before]
        heirs = {p.shape for p in new if manifold_of(p, self.constraints[p]) is not None}
        for param in gone if new else ():
            if manifold_of(param, before[param]) is not None and param.shape not in heirs:
                known = before[param]
                name = (
                    f"{known.name!r} of a {known.owner}" if known else f"of shape {(*param.shape,)}"
                )
                self._warn(
                    f"The constrained weight {name} was replaced in the optimizer by a plain "
                    "tensor, as when DeepSpeed flattens parameters, so its constraint is not kept. "
                    "Shard with torch.distributed.fsdp.fully_shard, which keeps shapes."
                )
        return bool(gone)

    def _warn(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(message, stacklevel=2)

    def name(self, param: Tensor) -> str:
        named = () if self._module is None else self._module.named_parameters()
        alias = next((repr(name) for name, each in named if each is param), None)
        if alias is None and (constraint := self.constraints.get(param)):
            alias = f"{constraint.name!r} of a {constraint.owner}"
        for number, group in enumerate(self._optimizer.param_groups):
            for index, each in enumerate(group["params"]):
                if each is param:
                    alias = repr(group["param_names"][index]) if "param_names" in group else alias
                    suffix = f" ({alias})" if alias else ""
                    return f"The parameter {index} of group {number}{suffix}"
        raise KeyError("not a parameter of this optimizer")

    @contextmanager
    def naming(self, param: Tensor) -> Iterator[None]:
        try:
            yield
        except Unfit as fault:
            raise ValueError(f"{self.name(param)} {fault}") from None

    def trains(self, tensor: Tensor) -> bool:
        return tensor.requires_grad and any(
            param is tensor and group.get("lr") != 0
            for group in self._optimizer.param_groups
            for param in group["params"]
        )

    def off_manifold(self, param: Tensor, words: str) -> ValueError:
        cure = "`with torch.no_grad(): p.copy_(p.manifold.projx(p))`, or `p.proj_()` there"
        if constraint := self.constraints.get(param):
            cure = (
                "it was initialised or loaded after it was constrained, so call "
                f"`{constraint.call}` again"
            )
        return ValueError(
            f"{self.name(param)}, of shape {tuple(param.shape)}, is not on its manifold, "
            f"{type(manifold_of(param, constraint)).__name__}: {words}. Project it first: {cure}."
        )

    def has_drifted(self, param: Tensor, form: Form, value: Tensor) -> bool:
        """Whether the whole `value` is off its manifold by rounding. Raises if it is by more."""
        with self.naming(param):
            refuse_trained_hyperboloid(form.geometry, self.trains)
        precise = value.to(working_dtype(param))
        amount, words = drift(form.geometry, form.point_of(precise))
        if not is_rounding(amount, value.to(param.dtype)):
            raise self.off_manifold(param, words)
        return amount > 100 * torch.finfo(precise.dtype).eps
