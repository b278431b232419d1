"""A quick start, on manifolds where a new weight is known to be far from any optimum.

The rule of `length.py` finds little evidence at first, and none at a saddle, such as a table of
random unit vectors. So the length also grows with each visit to the points, until their gradients
rise above the first ones. That shows a good start being spoiled, and ends this growth for good.
A weight that looks trained has none.
"""

import torch
from torch import Tensor

from .batch import Batch

#: The factor on the length for each visit, and the visits whose gradients set the first level.
GROWTH, FIRST_VISITS = 2.0, 2
#: A mean square of so many times that level cuts the length to this share of the one in use.
RISE, CUT = 1.5, 0.25
#: After so many visits, a rise tells of an odd batch and not of the start.
LAST_VISIT = 200


def hasten(
    batch: Batch,
    x: Tensor,
    scalars: Tensor,
    squares: Tensor,
    visits: Tensor,
    bounds: tuple[float, float],
) -> None:
    """Updates `scalars` from each point's square of the gradient's norm, and its count of visits.

    The third scalar is the first level: 0 before any gradient, and -1 once the start is over.
    """
    first, top = bounds
    if batch.geometry.strides.burns_in:
        top = max(top * min(batch.lr, 1) ** 2, first)
    length, gain, level = scalars.unbind(1)
    if any(new := [weight.state["step"] == 1 for weight in batch.weights]):
        trained = batch.geometry.looks_trained(x.reshape(len(new), *batch.form.shape))
        level.masked_fill_(trained & trained.new_tensor(new), -1)
    present = squares > 0
    sums = torch.stack([squares, visits * present, present]).view(3, len(scalars), -1).sum(2)
    square, age = sums[:2] / sums[2]
    torch.where((age <= FIRST_VISITS) & (level >= 0), level.maximum(square), level, out=level)
    starting = level > 0
    grown = length.fmax((first * GROWTH ** (age - 1)).clamp_(max=top))
    spoiled = starting & (square > RISE * level)
    # During a warm-up, it was a shorter step that did the harm.
    cut = (CUT * min(batch.lr, 1) * length).clamp_(min=first)
    torch.where(spoiled, cut, grown.where(starting, length), out=length)
    proven = (age > LAST_VISIT) | ((length >= top) & (square < level / 2))
    level.masked_fill_(spoiled | proven, -1)
    # The way travelled at too long a step would soon bring that length back.
    gain.masked_fill_(spoiled, 0)
    travel = batch.load("travel")
    batch.store("travel", travel.masked_fill_(batch.each(spoiled, travel), 0))
