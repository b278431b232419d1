"""Tasks on the principal components of MNIST."""

import geoopt
import torch
from torch import Tensor, nn

import torch_riemopt as ro

from .mnist import TRAIN, mnist, principal_scores
from .task import Task, classification, fixed_draws, held_out_loss


def _labelled(count: int) -> Tensor:
    return torch.cat([principal_scores(count), mnist()[1][:, None]], 1)


def metric() -> Task:
    """A Mahalanobis metric on 40 principal components, scored by the loss of a neighbour's vote.

    Goldberger, Roweis, Hinton and Salakhutdinov, "Neighbourhood Components Analysis".
    """
    data, labels = principal_scores(40), mnist()[1]

    def model() -> nn.Module:
        return ro.positive_definite(nn.ParameterDict({"metric": torch.eye(40)}), "metric")

    def loss(network: nn.Module, rows: Tensor) -> Tensor:
        products = data[rows] @ network["metric"] @ data[rows].mT
        own = torch.eye(len(rows), dtype=torch.bool)
        votes = (2 * products - products.diagonal()).masked_fill(own, -1e9)
        right = votes.masked_fill(labels[rows] != labels[rows, None], -1e9)
        return (votes.logsumexp(1) - right.logsumexp(1)).mean()

    held_out = torch.arange(TRAIN, len(data))
    return Task(model, loss, lambda m: float(loss(m, held_out)), TRAIN, batch=200, steps=300)


def covariance() -> Task:
    """A Gaussian's precision matrix on 60 principal components, by its negative log-likelihood."""

    def model() -> nn.Module:
        return ro.positive_definite(nn.ParameterDict({"precision": torch.eye(60)}), "precision")

    def loss(gaussian: nn.Module, batch: Tensor) -> Tensor:
        precision = gaussian["precision"]
        return ((batch @ precision * batch).sum(1).mean() - precision.logdet()) / 2

    return held_out_loss(model, loss, 3 * principal_scores(60), TRAIN, batch=50, steps=200)


class _HyperbolicHead(nn.Module):
    """Classifies by the distance, in the Poincaré ball, to a point for each class."""

    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(nn.Linear(50, 128), nn.ReLU(), nn.Linear(128, 8))
        self.ball = geoopt.PoincareBall()
        self.centres = geoopt.ManifoldParameter(0.01 * torch.randn(10, 8), self.ball)

    def forward(self, x: Tensor) -> Tensor:
        points = self.ball.expmap0(0.3 * self.features(x))
        return -2 * self.ball.dist(points[:, None], self.centres)


def centres() -> Task:
    """Khrulkov et al., "Hyperbolic Image Embeddings", on 50 principal components."""
    data = principal_scores(50)
    return classification(_HyperbolicHead, data, mnist()[1], TRAIN, batch=100, steps=600, repeats=6)


def sparse() -> Task:
    """The rotation of 100 whitened principal components under which they are sparsest."""
    data = principal_scores(100)

    def loss(turn: nn.Module, batch: Tensor) -> Tensor:
        return turn(batch).abs().mean()

    def model() -> nn.Module:
        return ro.orthogonal(nn.Linear(100, 100, bias=False))

    return held_out_loss(model, loss, data / data[:TRAIN].std(0), TRAIN, batch=200, steps=1000)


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


def subspaces() -> Task:
    """Classifies by the energy that an image has in a subspace for each digit."""

    def model() -> nn.Module:
        return nn.ModuleList(ro.orthogonal(nn.Linear(80, 12, bias=False)) for _ in range(10))

    def loss(frames: nn.Module, batch: Tensor) -> Tensor:
        energies = torch.stack([frame(batch[:, :-1]).square().sum(1) for frame in frames], 1)
        return nn.functional.cross_entropy(energies / 2, batch[:, -1].long())

    return held_out_loss(model, loss, _labelled(80), TRAIN, batch=64, steps=400)


def triplets() -> Task:
    """An SPD metric under which an image is nearer to one of its own digit than to another."""
    data, labels, draws = principal_scores(30), mnist()[1], fixed_draws()

    def drawn(pool: Tensor, count: int) -> Tensor:
        rows = pool[torch.randint(len(pool), (12 * count, 3), generator=draws)]
        anchor, near, far = labels[rows].unbind(1)
        return rows[(anchor == near) & (anchor != far)]

    train, test = drawn(torch.arange(TRAIN), 30_000), drawn(torch.arange(TRAIN, len(data)), 10_000)

    def model() -> nn.Module:
        return ro.positive_definite(nn.ParameterDict({"metric": torch.eye(30)}), "metric")

    def loss(network: nn.Module, batch: Tensor) -> Tensor:
        offsets = data[batch[:, 1:]] - data[batch[:, :1]]
        near, far = (offsets @ network["metric"] * offsets).sum(2).unbind(1)
        return nn.functional.softplus(near - far).mean()

    return held_out_loss(model, loss, torch.cat([train, test]), len(train), batch=128, steps=500)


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


def atlas() -> Task:
    """Places 400 images in the Poincaré ball, so that their distances are kept."""
    ball, data = geoopt.PoincareBall(), principal_scores(50)[:400]
    wanted, pairs = torch.cdist(data, data) / 3, torch.combinations(torch.arange(400))
    pairs = pairs[torch.randperm(len(pairs), generator=fixed_draws())]

    def model() -> nn.Module:
        return nn.ParameterList([geoopt.ManifoldParameter(1e-3 * torch.randn(400, 8), ball)])

    def loss(table: nn.Module, batch: Tensor) -> Tensor:
        first, second = batch.unbind(1)
        found = ball.dist(table[0][first], table[0][second])
        return (found - wanted[first, second]).square().mean()

    return held_out_loss(model, loss, pairs, 70_000, batch=256, steps=800)


def kernel() -> Task:
    """An SPD metric for a Gaussian kernel, under which 300 fixed images vote for their digit."""
    data = _labelled(25)
    voters, votes = data[:300, :-1], nn.functional.one_hot(data[:300, -1].long()).float()

    def model() -> nn.Module:
        return ro.positive_definite(nn.ParameterDict({"metric": torch.eye(25) / 10}), "metric")

    def loss(network: nn.Module, batch: Tensor) -> Tensor:
        turned = voters @ network["metric"]
        shares = (2 * batch[:, :-1] @ turned.mT - (turned * voters).sum(1)).softmax(1) @ votes
        return nn.functional.nll_loss((shares + 1e-4).log(), batch[:, -1].long())

    return held_out_loss(model, loss, data[300:], TRAIN - 300, batch=64, steps=350)


def atoms() -> Task:
    """A dictionary of 128 unit vectors, from which each image takes its 6 best matches."""

    def model() -> nn.Module:
        return nn.ParameterList([geoopt.ManifoldParameter(geoopt.Sphere().random(128, 64))])

    def loss(dictionary: nn.Module, batch: Tensor) -> Tensor:
        matches = batch @ dictionary[0].mT
        kept = matches.abs() >= matches.abs().topk(6).values[:, -1:]
        return (matches * kept @ dictionary[0] - batch).square().sum(1).mean()

    return held_out_loss(model, loss, principal_scores(64), TRAIN, batch=128, steps=600)


def denoiser() -> Task:
    """A network with an orthogonal middle layer takes Gaussian noise off 32 components."""
    clean = principal_scores(32)
    held_out = 0.7 * torch.randn(len(clean) - TRAIN, 32, generator=fixed_draws())

    def model() -> nn.Module:
        middle = ro.orthogonal(nn.Linear(96, 96))
        return nn.Sequential(nn.Linear(32, 96), nn.SiLU(), middle, nn.SiLU(), nn.Linear(96, 32))

    def loss(network: nn.Module, batch: Tensor) -> Tensor:
        noise = 0.7 * torch.randn(batch.shape) if network.training else held_out
        return (network(batch + noise) - noise).square().sum(1).mean()

    return held_out_loss(model, loss, clean, TRAIN, batch=64, steps=1000)


def experts() -> Task:
    """Unit vectors route each image among 16 linear maps, from 12 components to the next 24."""

    def model() -> nn.Module:
        router = geoopt.ManifoldParameter(geoopt.Sphere().random(16, 12))
        return nn.ParameterDict({"router": router, "maps": nn.Linear(12, 16 * 24)})

    def loss(mixture: nn.Module, batch: Tensor) -> Tensor:
        given, wanted = batch.split([12, 24], 1)
        shares = (given @ mixture["router"].mT).softmax(1)
        guesses = mixture["maps"](given).unflatten(1, (16, 24))
        return ((shares[..., None] * guesses).sum(1) - wanted).square().sum(1).mean()

    return held_out_loss(model, loss, principal_scores(36), TRAIN, batch=64, steps=450)


def codebook() -> Task:
    """A softmax over the cosines to 60 unit vectors, six for each digit, on 40 components."""

    def model() -> nn.Module:
        return nn.ParameterList([geoopt.ManifoldParameter(geoopt.Sphere().random(60, 40))])

    def loss(codes: nn.Module, batch: Tensor) -> Tensor:
        cosines = nn.functional.normalize(batch[:, :-1]) @ codes[0].mT
        scores = (12 * cosines).unflatten(1, (10, 6)).logsumexp(2)
        return nn.functional.cross_entropy(scores, batch[:, -1].long())

    return held_out_loss(model, loss, _labelled(40), TRAIN, batch=50, steps=500)
