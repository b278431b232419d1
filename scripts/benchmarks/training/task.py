"""What a task is."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Task:
    #: Builds the model, with its constraints.
    model: Callable[[], nn.Module]
    #: The loss on the training samples with the given indices.
    loss: Callable[[nn.Module, Tensor], Tensor]
    #: Positive, and lower is better.
    score: Callable[[nn.Module], float]
    samples: int
    batch: int
    steps: int
    #: A factor on the count of seeds, since an error rate is far noisier than a loss.
    repeats: int = 1
    #: Whether all optimizers get a warm-up and a cosine.
    scheduled: bool = True


def classification(
    model: Callable[[], nn.Module], inputs: Tensor, labels: Tensor, train: int, **sizes: int
) -> Task:
    """Trains on the first `train` samples. The score is the error on the others, in percent."""

    def loss(network: nn.Module, rows: Tensor) -> Tensor:
        return nn.functional.cross_entropy(network(inputs[rows]), labels[rows])

    def error(network: nn.Module) -> float:
        guesses = torch.cat([network(part).argmax(1) for part in inputs[train:].split(250)])
        return 100 * float((guesses != labels[train:]).float().mean())

    return Task(model, loss, error, train, **sizes)


def held_out_loss(
    model: Callable[[], nn.Module],
    loss: Callable[[nn.Module, Tensor], Tensor],
    data: Tensor,
    train: int,
    **sizes: int,
) -> Task:
    """Trains on `data[:train]`. The score is the loss on the rest."""
    return Task(
        model,
        lambda network, rows: loss(network, data[rows]),
        lambda network: float(loss(network, data[train:])),
        train,
        **sizes,
    )


def fixed_draws() -> torch.Generator:
    """For data, which must not change with the seed of a run."""
    return torch.Generator().manual_seed(0)
