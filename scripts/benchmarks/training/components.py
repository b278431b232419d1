"""Tasks on the principal components of MNIST."""

import geoopt
import torch
from torch import Tensor, nn

import torch_riemopt as ro

from .mnist import TRAIN, mnist, principal_scores
from .task import Task, fixed_draws, held_out_loss


def _labelled(count: int) -> Tensor:
    return torch.cat([principal_scores(count), mnist()[1][:, None]], 1)


def covariance() -> Task:
    """A Gaussian's precision matrix on 60 principal components, by its negative log-likelihood."""

    def model() -> nn.Module:
        return ro.positive_definite(nn.ParameterDict({"precision": torch.eye(60)}), "precision")

    def loss(gaussian: nn.Module, batch: Tensor) -> Tensor:
        precision = gaussian["precision"]
        return ((batch @ precision * batch).sum(1).mean() - precision.logdet()) / 2

    return held_out_loss(model, loss, 3 * principal_scores(60), TRAIN, batch=50, steps=200)


def classes() -> Task:
    """A Gaussian for each digit on 20 principal components, trained to tell the digits apart."""
    data = _labelled(20)

    def model() -> nn.Module:
        start = {"means": torch.zeros(10, 20), "precisions": torch.eye(20).repeat(10, 1, 1)}
        return ro.positive_definite(nn.ParameterDict(start), "precisions")

    def loss(gaussians: nn.Module, batch: Tensor) -> Tensor:
        offsets, precisions = batch[:, :-1] - gaussians["means"][:, None], gaussians["precisions"]
        energies = (offsets @ precisions * offsets).sum(2).mT - precisions.logdet()
        # The second term keeps each Gaussian a model of its own digit.
        labels = batch[:, -1].long()
        own = nn.functional.nll_loss(-energies / 2, labels)
        return nn.functional.cross_entropy(-energies / 2, labels) + own / 100

    return held_out_loss(model, loss, data, TRAIN, batch=100, steps=300)


def deep() -> Task:
    """Five layers whose rows are unit vectors, trained on noisy inputs."""

    def layer(inputs: int, outputs: int) -> nn.Module:
        linear = nn.Linear(inputs, outputs, bias=False)
        linear.weight = geoopt.ManifoldParameter(geoopt.Sphere().random(outputs, inputs))
        return linear

    def model() -> nn.Module:
        between = nn.LayerNorm(96, elementwise_affine=False), nn.GELU()
        hidden = [part for inputs in (50, 96, 96, 96) for part in (layer(inputs, 96), *between)]
        return nn.Sequential(*hidden, layer(96, 10))

    def loss(network: nn.Module, batch: Tensor) -> Tensor:
        inputs = batch[:, :-1] + (0.6 * torch.randn(len(batch), 50) if network.training else 0)
        return nn.functional.cross_entropy(network(inputs), batch[:, -1].long())

    return held_out_loss(model, loss, _labelled(50), TRAIN, batch=32, steps=300)


class _Flow(nn.Module):
    """Four affine couplings, each after a rotation."""

    def __init__(self) -> None:
        super().__init__()
        self.turns = nn.ModuleList(ro.orthogonal(nn.Linear(16, 16, bias=False)) for _ in range(4))
        self.couplings = nn.ModuleList(
            nn.Sequential(nn.Linear(8, 48), nn.SiLU(), nn.Linear(48, 16)) for _ in range(4)
        )

    def forward(self, x: Tensor) -> Tensor:
        """The negative log-likelihood, less its constant."""
        volume = 0
        for turn, coupling in zip(self.turns, self.couplings, strict=True):
            kept, changed = turn(x).chunk(2, 1)
            scale, shift = coupling(kept).chunk(2, 1)
            x = torch.cat([kept, changed * scale.tanh().exp() + shift], 1)
            volume = volume + scale.tanh().sum(1)
        return (x.square().sum(1) / 2 - volume).mean()


def flow() -> Task:
    """Kingma and Dhariwal, "Glow: Generative Flow with Invertible 1x1 Convolutions"."""
    data = principal_scores(16)
    return held_out_loss(_Flow, lambda model, x: model(x), data, TRAIN, batch=100, steps=500)


def long_denoiser() -> Task:
    """A network with an orthogonal middle layer takes Gaussian noise off 32 components."""
    clean = principal_scores(32)
    held_out = 0.7 * torch.randn(len(clean) - TRAIN, 32, generator=fixed_draws())

    def model() -> nn.Module:
        middle = ro.orthogonal(nn.Linear(96, 96))
        return nn.Sequential(nn.Linear(32, 96), nn.SiLU(), middle, nn.SiLU(), nn.Linear(96, 32))

    def loss(network: nn.Module, batch: Tensor) -> Tensor:
        noise = 0.7 * torch.randn(batch.shape) if network.training else held_out
        return (network(batch + noise) - noise).square().sum(1).mean()

    return held_out_loss(model, loss, clean, TRAIN, batch=64, steps=10_000)
