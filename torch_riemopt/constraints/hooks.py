"""Makes any optimizer keep the constraints, by hooks around its step."""

import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import geoopt
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..common.dealing import Columns
from ..common.precision import full_precision, uncompiled, working_dtype
from ..common.shards import assign_, placed_as, whole
from ..geometry.batch import Batch, batch_key, batch_limit, grouped, in_batches
from ..geometry.form import Form, form_of, inherited
from .members import Members
from .optimizer import ManifoldOptimizer

AnyOptimizer = TypeVar("AnyOptimizer", bound=Optimizer)

_KEEPERS: "weakref.WeakKeyDictionary[Optimizer, _Keeper]" = weakref.WeakKeyDictionary()
_MANY_EVALUATIONS = (
    "{} evaluates its closure many times in a step, at points off the manifolds, so "
    "torch_riemopt.riemannian cannot keep the constraints. Use torch_riemopt.RiemannianLBFGS or "
    "torch_riemopt.RGMM."
)


def riemannian(optimizer: AnyOptimizer) -> AnyOptimizer:
    """Makes `optimizer` keep constrained weights on their manifolds, and returns it.

    It gets their Riemannian gradients, and the step that it takes is projected onto the tangent
    space and retracted. Plain weights, the state and the options are untouched.
    """
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            "optimizer must be a torch.optim.Optimizer that has been constructed, such as "
            f"torch.optim.AdamW(model.parameters()), got {optimizer!r}."
        )
    inner = wrapped_by(optimizer)
    if inner is not None and not hasattr(optimizer, "_optimizer_step_pre_hooks"):
        # accelerate's wrapper has no hooks of its own.
        riemannian(inner)
    elif isinstance(inner or optimizer, torch.optim.LBFGS):
        raise ValueError(_MANY_EVALUATIONS.format("LBFGS"))
    elif not (_has_geometry(inner or optimizer) or optimizer in _KEEPERS or inner in _KEEPERS):
        keeper = _KEEPERS[optimizer] = _Keeper(optimizer)
        optimizer.register_step_pre_hook(keeper.before)
        optimizer.register_step_post_hook(keeper.after)
        # Hooks that were there already, as for an average of weights, should see the result.
        hooks = cast(Any, optimizer._optimizer_step_post_hooks)
        hooks.move_to_end(next(reversed(hooks)), last=False)
    return optimizer


def _has_geometry(optimizer: Optimizer) -> bool:
    return isinstance(optimizer, ManifoldOptimizer | geoopt.optim.mixin.OptimMixin)


def wrapped_by(optimizer: Optimizer) -> Optimizer | None:
    """The optimizer to which a wrapper, such as `ZeroRedundancyOptimizer`, hands its step."""
    found = (vars(optimizer).get(name) for name in ("optimizer", "optim", "_optimizer"))
    return next((each for each in found if isinstance(each, Optimizer)), None)


def keeps(optimizer: Optimizer) -> bool:
    """Whether hooks on `optimizer`, or on a wrapper around it, keep the constraints."""
    return any(optimizer is each or optimizer is wrapped_by(each) for each in list(_KEEPERS))


@dataclass(eq=False)
class _Move:
    """A constrained weight, between the two hooks."""

    param: Tensor
    form: Form
    #: The user's gradient, and the one that the optimizer sees with its version.
    euclidean: Tensor
    riemannian: Tensor
    version: int
    #: The weight before the step: all of it, or the given rows.
    start: Tensor
    rows: Tensor | None


class _Keeper:
    def __init__(self, optimizer: Optimizer) -> None:
        self._members = Members(optimizer)
        self._members.manifolds(self._members.params)
        self._forms: dict[Tensor, tuple[Any, Form]] = {}
        self._moves: list[_Move] = []

    @uncompiled
    def before(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any] | None:
        # A subclass that calls its parent's step sets the hooks off twice.
        if self._moves and all(
            move.param.grad is move.riemannian and move.riemannian._version == move.version
            for move in self._moves
        ):
            return None
        self._moves = []
        closure = kwargs.get("closure", args[1] if len(args) > 1 else None)
        if not callable(closure):
            self._begin(optimizer)
            return None
        if getattr(closure, "keeper", None) is self:
            return None
        once = self._once(optimizer, closure)
        if "closure" in kwargs:
            return args, kwargs | {"closure": once}
        return (args[0], once, *args[2:]), kwargs

    def _once(self, optimizer: Optimizer, closure: Callable[[], Any]) -> Callable[[], Any]:
        """The gradients do not exist before the closure has run."""

        def once() -> Any:
            if self._moves:
                self._undo()
                raise ValueError(_MANY_EVALUATIONS.format(type(optimizer).__name__))
            loss = closure()
            self._begin(optimizer)
            return loss

        cast(Any, once).keeper = self
        return once

    def _constrained(self) -> Iterator[tuple[Tensor, Form]]:
        params = [p for p in self._members.params if p.grad is not None and p.numel()]
        manifolds = self._members.manifolds(params, on_replacement=self._forms.clear)
        for param, manifold in zip(params, manifolds, strict=True):
            if manifold is None:
                continue
            signature, known = (manifold, param.shape, param.dtype), self._forms.get(param)
            if known is None or known[0] != signature:
                with self._members.naming(param):
                    form = inherited(form_of(param, manifold, as_group=False))
                value = whole(param).to(working_dtype(param))
                if self._members.has_drifted(param, form, value) and value.dtype == param.dtype:
                    assign_(param, form.stored(form.geometry.snap(form.point_of(value)), param))
                known = self._forms[param] = signature, form
            if not known[1].plain:
                yield param, known[1]

    @torch.no_grad()
    def _begin(self, optimizer: Optimizer) -> None:
        with full_precision(param.device for param in self._members.params):
            moves = [_move(optimizer, *each) for each in self._constrained()]
            gradients = [
                m.riemannian._values() if m.rows is not None else m.riemannian for m in moves
            ]
            _each_batch(moves, {"grad": gradients}, _to_riemannian)
        for move in moves:
            if move.euclidean.is_sparse and move.rows is None:
                move.riemannian = move.riemannian.to_sparse(move.euclidean.sparse_dim())
            move.param.grad, move.version = move.riemannian, move.riemannian._version
        self._moves = moves

    @torch.no_grad()
    def _undo(self) -> None:
        moves, self._moves = self._moves, []
        for move in moves:
            move.param.grad = move.euclidean
            if move.rows is None:
                move.param.copy_(move.start)
            else:
                move.param.index_copy_(0, move.rows, move.start)

    @uncompiled
    def after(self, optimizer: Optimizer, args: Any, kwargs: Any) -> None:
        moves, self._moves = self._moves, []
        with torch.no_grad(), full_precision(move.param.device for move in moves):
            ends = [m.param if m.rows is None else m.param.index_select(0, m.rows) for m in moves]
            _each_batch(moves, {"end": ends}, _retract)
            for move, end in zip(moves, ends, strict=True):
                move.param.grad = move.euclidean
                if move.rows is not None:
                    move.param.index_copy_(0, move.rows, end)


def _moves_only_given_rows(optimizer: Optimizer) -> bool:
    if type(optimizer) is torch.optim.SGD:
        return not any(g["momentum"] or g["weight_decay"] for g in optimizer.param_groups)
    return type(optimizer) in (torch.optim.SparseAdam, torch.optim.Adagrad)


def _move(optimizer: Optimizer, param: Tensor, form: Form) -> _Move:
    """Its `riemannian` is as yet a copy of the Euclidean gradient."""
    grad = cast(Tensor, param.grad)
    if form.can_take_rows(grad, param) and _moves_only_given_rows(optimizer):
        own = grad.coalesce().clone()
        start = param.index_select(0, rows := own._indices()[0])
        return _Move(param, replace(form, shape=start.shape), grad, own, 0, start, rows)
    own = placed_as(grad.to_dense() if grad.is_sparse else grad, param).clone()
    return _Move(param, form, grad, own, 0, param.detach().clone(), None)


def _each_batch(moves: list[_Move], written: Columns, update: Callable[[Batch], None]) -> None:
    ((name, tensors),) = written.items()
    targets, limit, turn = dict(zip(moves, tensors, strict=True)), batch_limit(tensors), 0
    for alike in grouped(moves, lambda move: batch_key(move.start, move.form)):
        columns = {"start": [m.start for m in alike], name: [targets[m] for m in alike]}
        in_batches(alike[0].form, columns, [name], update, limit, turn)
        turn += len(alike)


def _to_riemannian(batch: Batch) -> None:
    geometry = batch.geometry
    point = geometry.point(batch.load("start"))
    if geometry.drifts:
        point = geometry.point(geometry.snap(point))
    batch.store("grad", geometry.entries(point, geometry.gradient(point, batch.load("grad"))))


def _retract(batch: Batch) -> None:
    geometry, form = batch.geometry, batch.form
    start, end = batch.load("start"), batch.load("end")
    point = geometry.point(geometry.snap(geometry.point(start)) if geometry.drifts else start)
    step = geometry.from_entries(point, end - start)
    norms, reach = form.norms(point, step), math.inf
    if (unit := geometry.unit(point)) is not None:
        # A retraction is good for about a unit, and the bound spares a read from the device.
        longest = unit * math.sqrt(form.columns)
        step = step * (longest / norms.clamp_min(1e-30)).clamp_max_(1)
        reach = math.sqrt(form.columns)
    x = geometry.retract(point, step, reach)
    moved = geometry.point(geometry.resolvable(point, x, batch.columns["start"][0].dtype))
    x = moved.x if geometry.built_in else geometry.snap(moved)
    # A step that is not finite shows, as it does in a plain weight.
    taken = (norms > 0) & (form.sum_points(geometry.faults(moved)) == 0) | ~norms.isfinite()
    batch.store("end", torch.where(taken, x, point.x))
