"""How long a step should be, learned from the way already travelled.

With weights wₖ = lrₖ·dₖ², the length d grows to

    gain / ‖pull‖₁,    gain = -Σ wₖ⟨gₖ, xₖ - x₀⟩,    pull = Σ wₖgₖ

which for a convex loss is a lower bound on the largest entry of x* - x₀. So d starts short, and
stops growing once the gradients no longer point on along the way. Mishchenko and Defazio, "Prodigy:
An Expeditiously Adaptive Parameter-Free Learner". The sums are kept in units of the latest d², so
that they stay in range, and over a sample of the columns, so that they take little memory.
"""

from functools import cache

from torch import Tensor

from .weight import zeros

#: The sums remember about this share of the steps so far, and at most this many.
MEMORY_SHARE, LONGEST_MEMORY = 0.25, 200
#: Later than this step a length grows slowly, and one gradient may speak for several steps. Their
#: count is odd, since batches often alternate between two sources.
LAST_QUICK_STEP, LATE_SPAN = 100, 5
#: After this many steps, the decline of `settling` has reached 1/√2.
SETTLING_STEPS = 50


@cache
def sampled_columns(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """An index that keeps every row, so that a sample is sharded as its weight is."""
    stride = min(shape[1] // 4, 11) if len(shape) > 1 else 0
    return (slice(None), slice(stride - 1, None, stride)) if stride > 1 else ()


def new_sums(param: Tensor) -> dict[str, Tensor]:
    """`travel` is x - x₀, added up from the steps, so that it holds no write from outside."""
    shape = list(param.shape)
    if columns := sampled_columns(param.shape):
        shape[1] //= columns[1].step
    return {"travel": zeros(param, shape), "pull": zeros(param, shape)}


def memory(step: int) -> float:
    """The factor by which both sums fade. Large early gradients must not outweigh the later."""
    return 1 - 1 / min(2 + MEMORY_SHARE * step, LONGEST_MEMORY)


def span(step: int) -> int:
    """How many steps this one's gradient stands for in a constrained weight's sums."""
    return 1 if step <= LAST_QUICK_STEP else 0 if step % LATE_SPAN else LATE_SPAN


def settling(step: float) -> float:
    """A slow decline of the steps, without which a run with no schedule would jitter."""
    return (1 + step / SETTLING_STEPS) ** -0.5
