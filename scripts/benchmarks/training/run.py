"""One training run, and the search for a peer's best learning rates."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .optimizers import Optimizers, is_orthogonal
from .task import Task

WARM_UP = 0.05


class Outcome(NamedTuple):
    score: float
    #: Of CPU time, which another program on the machine does not stretch.
    seconds: float
    constraint_error: float


def warm_cosine(steps: int, step: int) -> float:
    return min(1, (step + 1) / (WARM_UP * steps)) * (1 + math.cos(math.pi * step / steps)) / 2


def _batches(task: Task, seed: int) -> Iterator[Tensor]:
    shuffle = torch.Generator().manual_seed(seed)
    while True:
        order = torch.randperm(task.samples, generator=shuffle)
        yield from order.split(task.batch)[: task.samples // task.batch]


def _constraint_error(weight: Tensor) -> float:
    weight = weight.detach().flatten(1).double()
    gram = weight @ weight.mT if len(weight) < weight.shape[1] else weight.mT @ weight
    return float((gram - torch.eye(len(gram))).abs().max())


def train(
    task: Task,
    build: Callable[[nn.Module], Optimizers],
    seed: int,
    steps: int,
    scheduled: bool = True,
) -> Outcome:
    torch.manual_seed(seed)
    model = task.model().train()
    optimizers = build(model)
    factor = partial(warm_cosine, steps) if scheduled and task.scheduled else lambda step: 1.0
    schedules = [torch.optim.lr_scheduler.LambdaLR(each, factor) for each in optimizers]
    searches = "line_search" in optimizers[0].defaults
    began = time.process_time()
    try:
        with warnings.catch_warnings(record=True):
            for rows in islice(_batches(task, seed), steps):
                if searches:
                    optimizers[0].step(partial(task.loss, model, rows))
                else:
                    model.zero_grad()
                    task.loss(model, rows).backward()
                    for optimizer in optimizers:
                        optimizer.step()
                for schedule in schedules:
                    schedule.step()
        seconds = time.process_time() - began
        with torch.no_grad():
            score = task.score(model.eval())
    except RuntimeError as error:
        # A run that diverges ends in a failed factorisation, which TorchScript re-raises.
        if "linalg" not in str(error):
            raise
        score, seconds = math.inf, time.process_time() - began
    drift = max(map(_constraint_error, filter(is_orthogonal, model.parameters())), default=0.0)
    # Off its manifold a weight can reach scores that no orthogonal one can.
    return Outcome(score if math.isfinite(score) and drift < 1e-2 else math.inf, seconds, drift)


def best_rates(score: Callable[..., float], start: Sequence[float]) -> tuple[float, ...]:
    """Walks the grid 10^(k/2) from the rates `start` until no neighbour scores better."""
    seen: dict[tuple[int, ...], float] = {}

    def rates(place: tuple[int, ...]) -> tuple[float, ...]:
        return tuple(float(f"{10 ** (k / 2):.2g}") for k in place)

    def at(place: tuple[int, ...]) -> float:
        if place not in seen:
            seen[place] = score(*rates(place))
        return seen[place]

    here = tuple(round(2 * math.log10(rate)) for rate in start)
    while True:
        around = [
            (*here[:axis], here[axis] + move, *here[axis + 1 :])
            for axis in range(len(here))
            for move in (-1, 1)
        ]
        best = min([here, *around], key=at)
        if math.isinf(at(best)) and min(here) > -20:
            best = tuple(k - 2 for k in here)
        if best == here:
            return rates(here)
        here = best
