"""`minimize_batch`."""

import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...common import validate
from ...common.precision import full_convolutions, full_precision
from ...constraints.members import Members
from ...geometry.form import form_of, require_whole_and_precise
from ...geometry.space import Position
from ...objective.replay import Replay
from ...status import Status
from ..minimize import RANDOM_LOSS, Bar
from .descent import Descent
from .judge import BatchJudge
from .losses import ENTANGLED, Losses
from .space import Spaces, each

_STATUSES = list(Status)
_CODES = {status: code for code, status in enumerate(_STATUSES)}
_RUNNING, _CANDIDATE = -1, -2
#: How often a problem that has stalled may fail its challenge, and go on along the Newton step.
_SECOND_CHANCES = 3


@dataclass(frozen=True)
class BatchResult:
    """How each problem of `minimize_batch` ended. The solutions are in the parameters."""

    loss: Tensor
    grad_norm: Tensor
    iterations: Tensor
    converged: Tensor
    status: list[Status] = field(repr=False)
    #: Calls of the loss function, which all problems share.
    loss_evaluations: int


def minimize_batch(
    loss_fn: Callable[[], Tensor],
    params: Iterable[Tensor],
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int = 10_000,
    max_time: float | None = None,
    progress: bool = False,
) -> BatchResult:
    """Minimises each of the B losses that `loss_fn()` returns, in place.

    Every parameter has B as its first dimension, and loss i depends on the slices i alone. Each
    problem has its own direction, step size, search and verdict; one that fails keeps its last good
    point, and is named in a warning. The other arguments are those of `minimize`, for each problem.
    """
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function that returns the losses, got {loss_fn!r}.")
    validate.limits(rtol=rtol, atol=atol, max_time=max_time)
    validate.count("max_iter", max_iter, least=0)
    deadline = time.perf_counter() + (float("inf") if max_time is None else max_time)
    holder = torch.optim.Optimizer(params, {})
    spaces = _spaces(members := Members(holder))
    replay = Replay(loss_fn, None, spaces.device)
    with torch.no_grad(), full_convolutions(), full_precision([spaces.device]):
        given = [param.clone() for param in spaces.params]
        start, sound = _start(spaces, members)
        descent = None
        try:
            losses = Losses(replay, spaces)
            descent = Descent(spaces, losses, losses.at(start))
            if replay.draws:
                warnings.warn(RANDOM_LOSS, RuntimeWarning, stacklevel=2)
            with Bar(progress, "minimize_batch") as bar:
                codes = _Run(spaces, losses, descent, sound, deadline, bar).to_the_end(
                    rtol, atol, max_iter
                )
        finally:
            spaces.write(start if descent is None else descent.here.position)
            for param, value in zip(spaces.params, given, strict=True):
                param.copy_(param.where(each(sound, param), value))

    status = [_STATUSES[code] for code in codes.tolist()]
    for fault in (Status.NON_FINITE, Status.SEARCH_FAILED):
        if count := status.count(fault):
            warnings.warn(
                f"minimize_batch left {count} of {spaces.count} problems unsolved, the first at "
                f"index {status.index(fault)}. {fault.value}",
                RuntimeWarning,
                stacklevel=2,
            )
    dtype = torch.float64 if spaces.eps < 1e-10 else torch.float32
    loss, grad_norm = (
        (values * losses.units).where(sound, torch.nan).to(dtype)
        for values in (descent.here.loss, descent.grad_norm)
    )
    converged = codes == _CODES[Status.CONVERGED]
    return BatchResult(loss, grad_norm, descent.iterations, converged, status, losses.evaluations)


def _spaces(members: Members) -> Spaces:
    params = [param for param in dict.fromkeys(members.params) if param.requires_grad]
    if not params:
        raise ValueError("Nothing to minimize: no parameter has requires_grad=True.")
    forms = []
    for param, manifold in zip(params, members.manifolds(params), strict=True):
        with members.naming(param):
            forms.append(form := form_of(param, manifold))
            require_whole_and_precise(param, form)
            one_point = len(form.shape) <= len(form.dims) or form.shape[0] != param.shape[0]
            if one_point or -len(form.shape) in form.dims or not param.numel():
                raise validate.Unfit(
                    f"has the shape {tuple(param.shape)}, whose first dimension does not count "
                    "problems. Stack a point for each problem along a new first dimension."
                )
            if len(param) != len(params[0]) or param.device != params[0].device:
                raise validate.Unfit(
                    f"has a first dimension of {len(param)} on {param.device}, but the first "
                    f"parameter has {len(params[0])} on {params[0].device}. Each needs one slice "
                    "for each problem, on one device. For shared parameters, use "
                    "torch_riemopt.minimize."
                )
    return Spaces(params, forms)


def _start(spaces: Spaces, members: Members) -> tuple[Position, Tensor]:
    """Also tells which problems start at finite points. The others borrow one meanwhile."""
    finite = [param.reshape(spaces.count, -1).isfinite().all(1) for param in spaces.params]
    sound = torch.stack(finite).all(0)
    position = []
    for param, form in zip(spaces.params, spaces.forms, strict=True):
        value = param.where(each(sound, param), param.index_select(0, sound.byte().argmax()[None]))
        point = form.point_of(value)
        if members.has_drifted(param, form, value):
            point = form.geometry.point(form.geometry.snap(point))
        position.append(point)
    return position, sound


class _Run:
    """Holds each problem's status, as an index into `_STATUSES` or a code of its own."""

    def __init__(
        self,
        spaces: Spaces,
        losses: Losses,
        descent: Descent,
        sound: Tensor,
        deadline: float,
        bar: Bar,
    ) -> None:
        self._spaces, self._losses, self._descent = spaces, losses, descent
        self._deadline, self._bar, self._late = deadline, bar, False
        self._codes = torch.full_like(descent.iterations, _RUNNING)
        self._mark(~(sound & (descent.here.loss + descent.grad_norm).isfinite()), Status.NON_FINITE)

    def _mark(self, chosen: Tensor, status: Status | int) -> None:
        """Only a problem that is running can end."""
        code = _CODES[status] if isinstance(status, Status) else status
        self._codes.masked_fill_(chosen & (self._codes == _RUNNING), code)

    def _goes_on(self, left: Tensor) -> bool:
        """The one transfer of an iteration."""
        count, entangled = torch.stack([left.sum(), self._losses.entangled]).tolist()
        if entangled:
            raise ValueError(ENTANGLED)
        self._bar.show(left=count)
        self._late = bool(count) and time.perf_counter() >= self._deadline
        return bool(count) and not self._late

    def to_the_end(self, rtol: float | None, atol: float | None, max_iter: int) -> Tensor:
        descent, judge = self._descent, None
        if rtol is None and atol is None:
            judge = BatchJudge(self._spaces, self._losses, descent)
        tolerance = ((rtol or 0.0) * descent.grad_norm).fmax((atol or 0.0) / self._losses.units)
        stalls = torch.zeros_like(self._codes)
        while True:
            self._mark(descent.grad_norm <= tolerance, Status.CONVERGED)
            if judge is not None:
                self._mark(judge.candidates(), _CANDIDATE)
            self._mark(descent.iterations >= max_iter, Status.MAX_ITER)
            if self._goes_on(running := self._codes == _RUNNING):
                stalled, failed = descent.advance(running)
                stalls += stalled
                self._mark(descent.grad_norm <= tolerance, Status.CONVERGED)
                self._mark(failed, Status.SEARCH_FAILED)
                self._mark(stalled, Status.STALLED if judge is None else _CANDIDATE)
                continue
            chosen = self._codes == _CANDIDATE
            if self._late or judge is None or not self._goes_on(chosen):
                break
            converged, step = judge.challenge(chosen, self._goes_on)
            if self._late:
                break
            descent.redirect(chosen, step)
            self._codes.masked_fill_(chosen, _RUNNING)
            self._mark(converged, Status.CONVERGED)
            self._mark(stalls > _SECOND_CHANCES, Status.STALLED)
        return self._codes.masked_fill(self._codes < 0, _CODES[Status.MAX_TIME])
