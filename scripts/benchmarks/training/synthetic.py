"""Tasks on generated data."""

import geoopt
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


def signals() -> Task:
    """Unmixes 24 Laplacian sources, by unit rows under the likelihood of independent components."""
    draws = fixed_draws()
    sources = torch.empty(2, 12_000, 24).exponential_(generator=draws).diff(dim=0)[0]
    data = sources @ torch.randn(24, 24, generator=draws) / 5

    def model() -> nn.Module:
        rows = geoopt.ManifoldParameter(torch.linalg.qr(torch.randn(24, 24)).Q, geoopt.Sphere())
        return nn.ParameterDict({"rows": rows, "gains": torch.zeros(24)})

    def loss(unmixer: nn.Module, batch: Tensor) -> Tensor:
        matrix = unmixer["gains"].exp()[:, None] * unmixer["rows"]
        return (batch @ matrix.mT).abs().sum(1).mean() - matrix.slogdet()[1]

    return held_out_loss(model, loss, data, 10_000, batch=100, steps=1500)


class _Forecaster(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cell = ro.orthogonal(nn.RNN(1, 32, batch_first=True), "weight_hh_l0")
        self.head = nn.Linear(32, 1)

    def forward(self, series: Tensor) -> Tensor:
        return self.head(self.cell(series[..., None])[0])[..., 0]


def series() -> Task:
    """An orthogonal RNN predicts the next value of two noisy tones of unknown pitch."""
    draws = fixed_draws()
    pitches, phases = torch.rand(2, 6000, 2, 1, generator=draws)
    data = (1.5 * pitches * torch.arange(31) + 2 * torch.pi * phases).sin().sum(1)
    data += 0.1 * torch.randn(data.shape, generator=draws)

    def loss(model: nn.Module, batch: Tensor) -> Tensor:
        return (model(batch[:, :-1]) - batch[:, 1:])[:, 10:].square().mean()

    return held_out_loss(_Forecaster, loss, data, 5000, batch=32, steps=700)


def ratings() -> Task:
    """600 unit vectors, from the noisy cosines of pairs of them."""
    draws = fixed_draws()
    truth = nn.functional.normalize(torch.randn(600, 8, generator=draws))
    a, b = torch.randint(600, (2, 60_000), generator=draws)
    cosines = (truth[a] * truth[b]).sum(1) + 0.15 * torch.randn(60_000, generator=draws)

    def model() -> nn.Module:
        return nn.ParameterList([geoopt.ManifoldParameter(geoopt.Sphere().random(600, 8))])

    def loss(table: nn.Module, batch: Tensor) -> Tensor:
        return (table[0][batch[:, :2].long()].prod(1).sum(1) - batch[:, 2]).square().mean()

    data = torch.stack([a, b, cosines], 1)
    return held_out_loss(model, loss, data, 50_000, batch=200, steps=600)


def sources() -> Task:
    """The covariance of 12 hidden sources, by the likelihood of 20 noisy sensors."""
    draws = fixed_draws()
    mixing, seen = torch.randn(12, 12, generator=draws) / 8, torch.randn(20, 12, generator=draws)
    data = torch.randn(8000, 12, generator=draws) @ (seen @ mixing).mT
    data += 0.5 * torch.randn(8000, 20, generator=draws)

    def model() -> nn.Module:
        return ro.positive_definite(nn.ParameterDict({"covariance": torch.eye(12)}), "covariance")

    def loss(hidden: nn.Module, batch: Tensor) -> Tensor:
        spread = seen @ hidden["covariance"] @ seen.mT + 0.25 * torch.eye(20)
        return (
            (torch.linalg.solve(spread, batch.mT) * batch.mT).sum(0).mean() + spread.logdet()
        ) / 2

    return held_out_loss(model, loss, data, 6000, batch=32, steps=400)
