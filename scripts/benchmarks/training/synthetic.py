"""A task that punishes long steps."""

import torch
from torch import Tensor, nn

import torch_riemopt as ro

from .task import Task, fixed_draws, held_out_loss


class _Memory(nn.Module):
    """Reads 8 digits, waits for 60 steps, and repeats them."""

    def __init__(self) -> None:
        super().__init__()
        self.digits, self.head = nn.Embedding(10, 64), nn.Linear(64, 10)
        self.turn = ro.orthogonal(nn.Linear(64, 64, bias=False))
        self.threshold = nn.Parameter(torch.zeros(64))

    def forward(self, digits: Tensor) -> Tensor:
        state, said = torch.zeros(64), []
        for digit in digits.unbind(1):
            state = self.digits(digit) + self.turn(state)
        for _ in range(60):
            state = self.turn(state)
            state = state.sign() * (state.abs() + self.threshold).relu()
        for _ in range(digits.shape[1]):
            state = self.turn(state)
            said.append(self.head(state))
        return torch.stack(said, -1)


def memory() -> Task:
    """The copy task of Arjovsky, Shah and Bengio, "Unitary Evolution Recurrent Neural Networks"."""

    def loss(model: nn.Module, batch: Tensor) -> Tensor:
        return nn.functional.cross_entropy(model(batch), batch)

    digits = torch.randint(10, (9000, 8), generator=fixed_draws())
    return held_out_loss(_Memory, loss, digits, 8000, batch=32, steps=300)
