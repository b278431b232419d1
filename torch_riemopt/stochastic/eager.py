"""A quick start for unit vectors, whose random start is a saddle a right angle from any optimum.

The rule of `length.py` finds too little evidence there. So the length also grows with each visit
to the points, until their gradients rise above the first ones. That shows a good start being
spoiled, and takes the growth back for good.
"""

import torch
from torch import Tensor

#: The factor on the length for each visit, and the visits whose gradients set the first level.
GROWTH, FIRST_VISITS = 1.5, 2
#: A mean square of so many times that level cuts the length to this share of the one in use.
RISE, CUT = 1.5, 0.25


def top_length(dimension: int) -> float:
    """Where the growth ends. The rows of a wide layer cannot bear the steps of a narrow table."""
    return min(2 / dimension**0.5, 0.7)


def hasten(
    scalars: Tensor, square: Tensor, visits: Tensor, first: float, top: float, lr: float
) -> None:
    """Updates `scalars`, from each weight's means over the points that have a gradient.

    The third scalar is the level: 0 before the first gradient, and -1 once the start is over.
    """
    length, gain, level = scalars.unbind(1)
    torch.where((visits <= FIRST_VISITS) & (level >= 0), level.maximum(square), level, out=level)
    starting = level > 0
    grown = length.fmax((first * GROWTH ** (visits - 1)).clamp_(max=top))
    spoiled = starting & (square > RISE * level)
    # During a warm-up, it was a shorter step that did the harm.
    cut = (CUT * min(lr, 1) * length).clamp_(min=first)
    torch.where(spoiled, cut, grown.where(starting, length), out=length)
    gain.masked_fill_(spoiled, 0)
    level.masked_fill_(spoiled | ((length >= top) & (square < level / 2)), -1)
