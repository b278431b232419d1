"""What all optimizers share: options, groups, `step` and checkpoints."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from .. import _validate
from ..geometry.block import checked_geometry, manifold_of
from ..geometry.space import Space
from ..objective.closure import Closure, require_callable
from ..objective.distributed import SharedClosure, group_of, several_ranks
from ..objective.iterate import Iterate
from ..objective.objective import Objective
from ..objective.replay import Replay
from ..status import Status
from . import checkpoint
from .run import Memory, Run

_PER_GROUP = ("lr", "weight_decay")

Method = TypeVar("Method", bound="RiemannianOptimizer")


def _moves(param: Tensor, group: dict[str, Any]) -> bool:
    return param.requires_grad and group["lr"] > 0 and param.numel() > 0


class RiemannianOptimizer(torch.optim.Optimizer):
    """Treats all parameters as one point. A method implements `_iterate`."""

    #: For how many iterations rounding may hide all progress before the run counts as stalled.
    _patience: ClassVar[int] = 30

    # Class-level defaults, because unpickling does not call the constructor.
    _module: nn.Module | None = None
    _process_group: Any = None
    _cached_space: tuple[list[Any], Space] | None = None
    _cached_factors: tuple[Tensor | None, dict[int, Tensor]] = (None, {})
    _warned: frozenset[str] = frozenset()

    def __init__(
        self,
        params: ParamsT,
        *,
        lr: float,
        max_iter: int,
        weight_decay: float,
        module: nn.Module | None,
        process_group: Any,
        **options: Any,
    ) -> None:
        if isinstance(params, nn.Module):
            raise TypeError("params is a module. Pass model.parameters(), and module=model.")
        if module is not None and not isinstance(module, nn.Module):
            raise TypeError(f"module must be a torch.nn.Module, got {type(module).__name__}.")
        self._module, self._process_group = module, process_group
        defaults = {
            "lr": _validate.non_negative("lr", lr),
            "weight_decay": _validate.non_negative("weight_decay", weight_decay),
            "max_iter": _validate.count("max_iter", max_iter),
            "published": False,
            **options,
        }
        super().__init__(params, defaults)

    def _iterate(self, objective: Objective, here: Iterate, memory: Memory) -> Iterate:
        """One iteration from `here`. Updates `memory`, or raises `NoProgress`."""
        raise NotImplementedError

    @property
    def _options(self) -> dict[str, Any]:
        return self.param_groups[0]

    @classmethod
    def _published(cls: type[Method], params: ParamsT, options: dict[str, Any]) -> Method:
        optimizer = cls(params, **options)
        for each in (optimizer.defaults, *optimizer.param_groups):
            each["published"] = True
        return optimizer

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds parameters. Only `lr` and `weight_decay` may differ between groups."""
        shared = self._options if self.param_groups else self.defaults
        super().add_param_group(dict(param_group))
        group = self.param_groups[-1]
        try:
            for name in self.defaults:
                if name in _PER_GROUP:
                    group[name] = _validate.non_negative(name, group[name])
                elif param_group.get(name, shared.get(name)) != shared.get(name):
                    raise ValueError(
                        f"{name} cannot differ between groups, because all parameters take one "
                        "step together. Pass it to the constructor."
                    )
                else:
                    group[name] = shared.get(name)
            for index, param in enumerate(group["params"]):
                checked_geometry(
                    param, f"The parameter {index} of group {len(self.param_groups) - 1}"
                )
        except ValueError:
            self.param_groups.pop()
            raise

    @property
    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _can_move(self) -> bool:
        return any(_moves(p, group) for group in self.param_groups for p in group["params"])

    def _trained(self) -> tuple[dict[int, Tensor], dict[int, dict[str, Any]]]:
        """The parameters that can move, each once, by index among all, and their groups, by id."""
        members = ((p, group) for group in self.param_groups for p in group["params"])
        params, groups = {}, {}
        for index, (param, group) in enumerate(members):
            if _moves(param, group) and id(param) not in groups:
                params[index], groups[id(param)] = param, group
        return params, groups

    def _names(self) -> dict[int, str]:
        given = (
            {} if self._module is None else {id(p): n for n, p in self._module.named_parameters()}
        )
        names = {}
        for number, group in enumerate(self.param_groups):
            for index, param in enumerate(group["params"]):
                name = (
                    group["param_names"][index] if "param_names" in group else given.get(id(param))
                )
                alias = f" ({name!r})" if name else ""
                names[id(param)] = f"The parameter {index} of group {number}{alias}"
        return names

    def _space(self, params: list[Tensor]) -> Space:
        published = self._options["published"]
        # Flat, because a tuple for each of many parameters sets off the garbage collector.
        signature = [published]
        for p in params:
            signature += id(p), p.dtype, p.device, manifold_of(p), *p.shape
        if self._cached_space is None or self._cached_space[0] != signature:
            names = self._names()
            self._cached_space = signature, Space({names[id(p)]: p for p in params}, published)
            self._cached_factors = None, {}
        return self._cached_space[1]

    def _closure(self, function: Callable[[], Any], space: Space) -> Closure:
        replay = Replay(function, self._module, space.device)
        if several_ranks():
            group = self._process_group or group_of(self._module)
            if group is not None:
                return SharedClosure(replay, space, self._params, self._module, group)
            self._warn_once(
                "This is a distributed run, but the optimizer got neither a "
                "DistributedDataParallel as module= nor a process_group=. Each rank searches on "
                "its own loss, so ranks that share a model will drift apart or hang."
            )
        return Closure(replay, space, self._params)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned |= {message}
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    @contextmanager
    def _run(self, function: Callable[[], Any]) -> Iterator[Run]:
        """A started run. On leaving, parameters and state are those of its last accepted point."""
        trained, group_by_id = self._trained()
        space = self._space(list(trained.values()))
        groups = [group_by_id[id(param)] for param in space.params]
        state = self.state.get(checkpoint.KEY, {})
        cached_at, factors = self._cached_factors
        with torch.no_grad():
            closure = self._closure(function, space)
            with closure.replay.without_autocast():
                run = Run(
                    self._iterate,
                    closure,
                    state,
                    layout=list(trained),
                    factors=factors if cached_at is state.get("x") else {},
                    lrs=[float(group["lr"]) for group in groups],
                    decays=[float(group["weight_decay"]) for group in groups],
                    patience=self._patience,
                )
                interrupted = True
                try:
                    run.start()
                    yield run
                    interrupted = False
                finally:
                    if (state := run.finish(interrupted)) is not None:
                        self.state[checkpoint.KEY] = state
                        self._cached_factors = state["x"], run.lasting_factors()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Runs up to `max_iter` iterations on `closure`, and returns the loss at the start.

        The closure returns the loss, and may or may not call `backward` on it. It is called several
        times, and must use the same data each time. If it returns None, the step is skipped.
        """
        require_callable(closure)
        assert closure is not None
        for group in self.param_groups:
            # A scheduler that ends at zero can overshoot it by rounding.
            if not group["lr"] >= -1e-12:
                _validate.non_negative("lr", group["lr"])
        if not self._can_move():
            self.zero_grad()
            with torch.enable_grad():
                return closure()
        with self._run(closure) as run:
            for _ in range(self._options["max_iter"]):
                if not run.advance():
                    break
        if run.status is Status.NON_FINITE:
            warnings.warn(run.status.value, RuntimeWarning, stacklevel=3)
        elif run.status is Status.SEARCH_FAILED:
            self._warn_once(f"The line search failed. {run.status.value}")
        return None if run.here is None else run.objective.closure.first_output

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a resumed run needs, for `torch.load(weights_only=True)`."""
        return checkpoint.export(super().state_dict(), self._kind(), self._params)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copies state and options from `state_dict`, or raises and changes nothing."""
        super().load_state_dict(checkpoint.restore(state_dict, self._kind(), self._params))
        self.defaults["published"] = self._options["published"]

    def _kind(self) -> str:
        """The method's name, which a user's subclass shares."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith(__package__))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_module": self._module}
