"""The loss, with weight decay, as a function of positions."""

import math

import torch
from torch import Tensor

from ..geometry.space import Position
from .closure import Closure
from .iterate import Direction, Iterate, Origin, Secant
from .rounding import Rounding


class Objective:
    """Evaluates positions by writing them into the parameters. It lives for one step."""

    def __init__(
        self, closure: Closure, position: Position, lrs: list[float], decays: list[float]
    ) -> None:
        """The parameters hold `position`. `lrs` and `decays` have an entry for each of them."""
        self.closure, self.space = closure, closure.space
        self.lr, self.largest_lr = self.space.spread(lrs), max(lrs)
        self.decay = self.space.spread(decays) if any(decays) else None
        self.rounding = Rounding(self.space)
        self.retractions = 0
        #: Whether the closure differs from the one of the last step, as with minibatches.
        self.new_closure = False
        #: Whether autograd gives the Hessian of this closure; None until that was tried.
        self.twice_differentiable: bool | None = None
        self._written: Position | None = position
        self._latest: Iterate | None = None
        self._started = False
        # Squares beyond these have lost digits or will overflow.
        limits = torch.finfo(self.space.dtype)
        self._safe_squares = (limits.tiny / limits.eps, limits.max * limits.eps)
        self._longest_multiple = limits.max * 1e-6

    def start(self, position: Position) -> Iterate | None:
        """The first evaluation, with its gradient; None if the closure skips its batch."""
        self.write(position)
        output = self.closure.loss()
        if output is None:
            return None
        value = float(output)
        start = self._latest = Iterate(position, value, value if math.isfinite(value) else math.nan)
        start.grad_norm = math.nan
        if math.isfinite(value):
            # The gradient comes first: it tells which parameters are unused, and so do not decay.
            start.egrad = self.closure.gradient()
            self._started = True
            start.loss += float(self._penalty(position))
            self._add_decay(start)
            self._convert(start)
        return start

    def write(self, position: Position) -> None:
        if position is not self._written:
            self._written = self._latest = None
            self.space.write(position, self.closure.unused if self._started else ())
            self._written = position

    def masked(self, v: Tensor) -> Tensor:
        """`v` without its part in unused parameters, which torch's optimizers leave alone too."""
        unused = self.closure.unused
        if not unused:
            return v
        return v * self.space.spread([i not in unused for i in range(len(self.space.params))])

    def _penalty(self, position: Position) -> Tensor | float:
        if self.decay is None:
            return 0.0
        x = self.masked(self.space.flat(position))
        return 0.5 * torch.dot(x * self.decay, x)

    def _add_decay(self, iterate: Iterate) -> None:
        if self.decay is not None:
            x = self.masked(self.space.flat(iterate.position))
            iterate.egrad = iterate.egrad + self.decay * x

    def evaluate(self, position: Position) -> Iterate:
        self.write(position)
        output = self.closure.loss()
        penalty = self._penalty(position)
        if isinstance(output, Tensor) and isinstance(penalty, Tensor):
            # One transfer for both.
            value, penalty = torch.stack([output.reshape(()).to(penalty.device), penalty]).tolist()
        else:
            value = math.nan if output is None else float(output)
        loss = value + float(penalty)
        self._latest = Iterate(position, value, loss if math.isfinite(loss) else math.nan)
        return self._latest

    def reach(
        self, start: Position, step: Tensor, length: float, geodesic: bool
    ) -> Position | None:
        """The end of `step`; None if it is too long to compute."""
        if not length <= self.space.longest_step:
            return None
        self.retractions += 1
        try:
            return self.space.move(start, step, length, geodesic)
        except torch.linalg.LinAlgError:
            return None

    def visit(self, position: Position | None) -> Iterate:
        """`evaluate`, where a position that could not be reached has no finite loss."""
        return Iterate([], math.nan, math.nan) if position is None else self.evaluate(position)

    def _backward(self, iterate: Iterate) -> None:
        if iterate is not self._latest:
            self.evaluate(iterate.position)
        self._latest = None
        iterate.egrad = self.closure.gradient()
        self._add_decay(iterate)

    def _convert(self, iterate: Iterate) -> None:
        iterate.gradient = self.space.gradient(iterate.position, iterate.egrad)
        iterate.grad_norm = self.norm(iterate, iterate.gradient)

    def differentiate(self, iterate: Iterate) -> bool:
        """Gives `iterate` its gradient. False if that, or the loss, is not finite."""
        if math.isnan(iterate.loss):
            return False
        self._backward(iterate)
        self._convert(iterate)
        return math.isfinite(iterate.grad_norm)

    def arrive(self, start: Iterate, end: Iterate, origin: Origin) -> bool:
        """`differentiate` that also gives `end` its secant pair, in one transfer."""
        if math.isnan(end.loss):
            return False
        if end.secant is None:
            self._backward(end)
            rows = torch.stack([end.egrad, origin.step, origin.gradient])
            rows = self.space.carry(start.position, end.position, rows)
            end.gradient, _, change = rows.unbind()
            torch.sub(end.gradient, change, out=change)
            end.secant = self.secant(end, rows)
            end.grad_norm = math.sqrt(abs(end.secant.gg))
        return math.isfinite(end.grad_norm)

    def secant(self, at: Iterate, rows: Tensor) -> Secant:
        (gg, gs, gy), (_, ss, sy), (_, _, yy) = self.products(at, rows)
        return Secant(rows, gg, gs, gy, ss, sy, yy)

    def products(self, at: Iterate, rows: Tensor) -> list[list[float]]:
        """All inner products of `rows`, on the host."""
        gram = self.space.products(at.position, rows)
        low, high = self._safe_squares
        if not low < gram[0][0] < high:
            # A square that underflowed to zero would pass for convergence.
            scales = rows.abs().amax(-1, keepdim=True).clamp_min(low)
            gram = self.space.products(at.position, rows / scales)
            sizes = scales.flatten().tolist()
            return [
                [entry * a * b for entry, b in zip(row, sizes, strict=True)]
                for row, a in zip(gram, sizes, strict=True)
            ]
        return gram

    def inner(self, at: Iterate, u: Tensor, v: Tensor) -> float:
        return self.space.gram(at.position, u[None], v[None]).item()

    def norm(self, at: Iterate, v: Tensor) -> float:
        return math.sqrt(abs(self.products(at, v[None])[0][0]))

    def direction(self, at: Iterate, v: Tensor) -> Direction:
        (_, slope), (_, square) = self.products(at, torch.stack([at.gradient, v]))
        return Direction(v, slope, math.sqrt(abs(square)))

    def safe_step(self, at: Iterate, step: float) -> float:
        """`step`, cut so that step·g is representable."""
        return min(step, self.space.longest_step / at.grad_norm, self._longest_multiple)

    def gradient_floor(self, at: Iterate) -> float:
        """The error that projecting the Euclidean gradient leaves in the Riemannian one."""
        unprojected = self.space.pull(at.position, at.egrad)
        return 16 * self.space.eps * self.norm(at, unprojected)

    def fingerprint(self, at: Iterate) -> list[float]:
        """Numbers that differ, in practice, if the closure or the learning rates do."""
        x = self.space.flat(at.position)
        return [at.loss, *torch.stack([(at.egrad * self.lr).sum(), at.egrad @ x]).tolist()]
