"""Hyperbolic embeddings of a random tree, started within 1e-3 of the origin."""

from functools import partial

import geoopt
import torch
from torch import Tensor, nn

from .task import Task, fixed_draws, held_out_loss


def _tree_distances(nodes: int) -> Tensor:
    """Each node hangs from a random earlier one."""
    draws, distances = fixed_draws(), torch.zeros(nodes, nodes)
    for node in range(1, nodes):
        parent = int(torch.randint(node, (), generator=draws))
        distances[node, :node] = distances[:node, node] = distances[parent, :node] + 1
    return distances


def _table(manifold: geoopt.Manifold, nodes: int, width: int) -> nn.Module:
    start = manifold.projx(1e-3 * (2 * torch.rand(nodes, width, dtype=manifold.k.dtype) - 1))
    return nn.ParameterDict({"points": geoopt.ManifoldParameter(start, manifold)})


def _embedding(manifold: geoopt.Manifold, nodes: int, width: int, **sizes: int) -> Task:
    """The loss is the squared relative error of the distances of pairs of nodes."""
    wanted, pairs = _tree_distances(nodes) / 2, torch.combinations(torch.arange(nodes))
    pairs = pairs[torch.randperm(len(pairs), generator=fixed_draws())]

    def loss(table: nn.Module, batch: Tensor) -> Tensor:
        first, second = batch.unbind(1)
        found = manifold.dist(table["points"][first], table["points"][second])
        return (found / wanted[first, second] - 1).square().mean()

    return held_out_loss(
        partial(_table, manifold, nodes, width), loss, pairs, len(pairs) * 4 // 5, **sizes
    )


def poincare() -> Task:
    return _embedding(geoopt.PoincareBall(), 500, 5, batch=100, steps=2000)


def lorentz() -> Task:
    # In float32 the peer ends in NaN at all but the smallest rates.
    return _embedding(geoopt.Lorentz().double(), 1000, 11, batch=500, steps=1000)


def ancestors() -> Task:
    """Ranks a node's ancestor before ten other nodes.

    Nickel and Kiela, "Poincaré Embeddings for Learning Hierarchical Representations".
    """
    ball, nodes, draws = geoopt.PoincareBall().double(), 800, fixed_draws()
    distances = _tree_distances(nodes)
    depth = distances[0]
    above = (depth[:, None] - depth == distances) & (distances > 0)
    links = above.nonzero()[torch.randperm(int(above.sum()), generator=draws)]
    unrelated = (~(above | above.mT) & (distances > 0)).float()
    others = torch.multinomial(unrelated[links[:, 0]] + 1e-9, 10, generator=draws)

    def loss(table: nn.Module, batch: Tensor) -> Tensor:
        points = table["points"][batch]
        return -(-ball.dist(points[:, :1], points[:, 1:])).log_softmax(1)[:, 0].mean()

    data, model = torch.cat([links, others], 1), partial(_table, ball, nodes, 10)
    return held_out_loss(model, loss, data, len(data) * 4 // 5, batch=50, steps=800)


def links() -> Task:
    """Tells the nodes within three edges of each other from random pairs, by their distance."""
    ball, nodes, draws = geoopt.PoincareBall().double(), 600, fixed_draws()
    distances = _tree_distances(nodes)
    near = ((distances <= 3).triu(1)).nonzero()
    far = (distances > 3).nonzero()
    far = far[torch.randint(len(far), (3 * len(near),), generator=draws)]
    pairs = torch.cat([near, far])[torch.randperm(4 * len(near), generator=draws)]

    def loss(table: nn.Module, batch: Tensor) -> Tensor:
        first, second = batch.unbind(1)
        found = ball.dist(table["points"][first], table["points"][second])
        linked = (distances[first, second] <= 3).double()
        return nn.functional.binary_cross_entropy_with_logits(3 - found, linked)

    model = partial(_table, ball, nodes, 8)
    return held_out_loss(model, loss, pairs, len(pairs) * 4 // 5, batch=200, steps=700)
