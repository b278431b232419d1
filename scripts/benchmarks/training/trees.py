"""Hyperbolic embeddings of a random tree and of WordNet, started within 1e-3 of the origin."""

import math
from dataclasses import replace
from functools import partial

import geoopt
import torch
from torch import Tensor, nn

import wordnet_mammals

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


def _mammals(manifold: geoopt.Manifold, width: int) -> Task:
    """Five dimensions, in float64. The score is 1 less the mean average precision."""
    above = wordnet_mammals.hierarchy().above
    pairs = above.nonzero()

    def loss(table: nn.Module, rows: Tensor) -> Tensor:
        return wordnet_mammals.ranking_loss(manifold, table["points"], pairs[rows], above)

    def error(table: nn.Module) -> float:
        # NaN distances would still be ranked, and the search for a rate would settle among them.
        if not table["points"].isfinite().all():
            return math.inf
        return 1 - wordnet_mammals.mean_average_precision(manifold, table["points"], above)

    model = partial(_table, manifold, len(above), width)
    return Task(model, loss, error, len(pairs), batch=64, steps=3000)


def mammals_ball() -> Task:
    return _mammals(geoopt.PoincareBall().double(), 5)


def mammals_hyperboloid() -> Task:
    return _mammals(geoopt.Lorentz().double(), 6)


def mammals_ball_unscheduled() -> Task:
    return replace(mammals_ball(), scheduled=False)


def mammals_hyperboloid_unscheduled() -> Task:
    return replace(mammals_hyperboloid(), scheduled=False)
