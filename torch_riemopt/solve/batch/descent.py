"""The momentum method with an Armijo search, for each problem on its own.

All problems share each evaluation of the loss. For one it is the first trial of a new direction,
and for another a shorter trial of the last, so none waits for another's search.
"""

import math
from typing import Any, cast

import torch
from torch import Tensor

from ...engine.descent import GROWTH
from ...line_search import Armijo
from ...objective.iterate import Secant
from .losses import Evaluation, Losses
from .space import Spaces

_SEARCH = Armijo()
#: For how many iterations rounding may hide all progress before a problem counts as stalled.
_PATIENCE = 30


class Descent:
    """Each of its numbers is a vector with an entry for each problem."""

    def __init__(self, spaces: Spaces, losses: Losses, start: Evaluation) -> None:
        self._spaces, self._losses, self.here = spaces, losses, start
        self.grad_norm = spaces.norm(start.position, start.gradient)
        zeros = torch.zeros_like(start.loss)
        self.iterations = zeros.long()
        #: ‖y‖/‖s‖ of the last step.
        self.curvature = zeros + math.nan
        #: The next trial step.
        self._step = start.gradient / -self.grad_norm
        self._rejections = self._idle = zeros
        self._best_loss, self._best_norm = start.loss, self.grad_norm
        #: The predicted and the true change of the last rejected trial.
        self._predicted = self._change = zeros
        #: Whether the search has seen the loss rise in proportion to the step.
        self._doubt = zeros > 0
        #: The rounding of a loss that scatters more than estimated, and the most that is plausible.
        self._scatter, self._plausible = zeros, start.rounding / math.sqrt(spaces.eps) / 8

    def redirect(self, chosen: Tensor, step: Tensor) -> None:
        """Gives the `chosen` problems a fresh start along `step`."""
        self._step = torch.where(chosen, step, self._step)
        self._rejections = self._rejections.masked_fill(chosen, 0)
        self._idle = self._idle.masked_fill(chosen, 0)

    def advance(self, active: Tensor) -> tuple[Tensor, Tensor]:
        """One trial for each `active` problem. Tells which have stalled, and which have failed."""
        spaces, here = self._spaces, self.here
        step = torch.where(active, self._step * spaces.shortened(self._step), 0)
        slope = spaces.inner(here.position, step, here.gradient)
        position, reached = spaces.move(here.position, step, active)
        trial = self._losses.at(position)
        secant: Any = self._secant(trial, step)
        change = (trial.loss - here.loss).where(reached & secant.gg.isfinite(), math.nan)
        change = change.nan_to_num_(math.nan, math.nan, math.nan)

        hidden, failed = self._is_hidden(slope, change, secant)
        # Where rounding hides the change of the loss, the slopes at both ends still tell it.
        gain = torch.where(hidden, secant.gs - secant.sy / 2, change)
        accepted = (gain <= _SEARCH.sufficient_decrease * slope) & ~failed
        self._rejections = (self._rejections + active).masked_fill_(accepted, 0)
        exhausted = self._rejections >= _SEARCH.max_evaluations

        # The minimum of the parabola through the trial, within bounds.
        shrinkage = (slope / (2 * (slope - gain))).nan_to_num_(0).clamp_(0.1, _SEARCH.contraction)
        onward = self._direction(secant)
        self._step = torch.where(accepted, onward, step.mul_(shrinkage).where(active, self._step))
        self._accept(accepted, trial, secant)
        stalled = self._is_out_of_patience(hidden) | (exhausted & hidden)
        return active & stalled, active & (failed | (exhausted & ~hidden))

    def _secant(self, trial: Evaluation, step: Tensor) -> Secant:
        spaces, start, end = self._spaces, self.here.position, trial.position
        g, s = trial.gradient, spaces.carried("transport", start, end, step)
        y = g - spaces.carried("transport", start, end, self.here.gradient)
        lg, ls, ly = (spaces.lower(end, v) for v in (g, s, y))
        pairs = (g, lg), (g, ls), (g, ly), (s, ls), (s, ly), (y, ly)
        return Secant((g, s, y), *cast(Any, [(u * v).sum(0) for u, v in pairs]))

    def _is_hidden(self, slope: Tensor, change: Tensor, secant: Any) -> tuple[Tensor, Tensor]:
        """Whether `change` is rounding, and whether the gradient is wrong. See `Trend`."""
        rounding = self.here.rounding.maximum(self._scatter)
        again = self._rejections > 0
        # The power of the step by which the change fell: 2 for an overshoot, and 0 for noise.
        order = (self._change / change).log_() / (self._predicted / slope).log_()
        noise = again & (order < 0.5) & (change > -slope) & (change <= self._plausible)
        self._scatter = torch.where(noise, self._scatter.maximum(2 * change), self._scatter)
        hidden = (change.abs() <= rounding) | noise
        clear = change > 10 * rounding
        self._doubt = again & ~noise & torch.where(clear, (order - 1).abs_() < 0.2, self._doubt)
        self._predicted, self._change = slope, change
        return hidden, hidden & self._doubt & (2 * secant.gs - secant.sy <= slope / 2)

    def _direction(self, secant: Any) -> Tensor:
        """That of `RGMM`, or the Barzilai-Borwein step where g and s span no plane."""
        g, s, _ = secant.rows
        curved = secant.sy > 0
        longer = GROWTH * (secant.ss / secant.gg).sqrt_()
        scale = torch.where(curved, secant.sy / secant.yy, longer)
        alpha, beta = secant.plane_minimum(scale)
        planar = curved & (secant.across > 100 * self._spaces.eps * secant.gg)
        planar &= beta * secant.gs < alpha * secant.gg
        return (g * -alpha.where(planar, scale)).addcmul_(s, beta.where(planar, 0))

    def _accept(self, accepted: Tensor, trial: Evaluation, secant: Any) -> None:
        here, spaces = self.here, self._spaces
        self.here = Evaluation(
            spaces.chosen(accepted, trial.position, here.position),
            trial.loss.where(accepted, here.loss),
            trial.gradient.where(accepted, here.gradient),
            trial.rounding.where(accepted, here.rounding),
            spaces.chosen(accepted, trial.egrads, here.egrads),
        )
        self.grad_norm = secant.gg.abs().sqrt_().where(accepted, self.grad_norm)
        self.curvature = (secant.yy / secant.ss).sqrt_().where(accepted, self.curvature)
        self.iterations = self.iterations + accepted

    def _is_out_of_patience(self, hidden: Tensor) -> Tensor:
        here = self.here
        lower = here.loss < self._best_loss - here.rounding.maximum(self._scatter)
        gained = lower | (self.grad_norm < 0.99 * self._best_norm)
        self._best_loss = here.loss.where(lower, self._best_loss)
        self._best_norm = self.grad_norm.where(gained, self._best_norm)
        self._idle = (self._idle + hidden).masked_fill_(gained, 0)
        # A slow run may need long for its next gain, so patience grows with the run.
        return self._idle > _PATIENCE + self.iterations / 4
