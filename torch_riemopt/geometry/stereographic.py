"""The Poincaré ball and the other stereographic models of constant curvature."""

from dataclasses import dataclass

import geoopt
import torch
from torch import Tensor

from .base import Geometry, Point, Strides, dot

#: An embedding usually starts this near the origin, where its gradients show no way out at first.
NEAR_ORIGIN = 0.1


def has_left_origin(stack: Tensor) -> Tensor:
    return stack.flatten(1).abs().amax(1) > NEAR_ORIGIN


@dataclass(frozen=True)
class Stereographic(Geometry):
    """The metric is conformal: coordinates are the vector times the point's factor."""

    manifold: geoopt.Stereographic
    framed = True
    strides = Strides(longest=3.0, burns_in=True)

    def eager_stride(self, shape: tuple[int, ...]) -> float:
        return NEAR_ORIGIN

    def looks_trained(self, stack: Tensor) -> Tensor:
        return has_left_origin(stack)

    def curvature_parameters(self) -> list[Tensor]:
        return list(self.manifold.parameters())

    def point(self, x: Tensor) -> Point:
        return Point(x, self.manifold.lambda_x(x, keepdim=True))

    def radius(self, p: Point) -> Tensor:
        is_ball = isinstance(self.manifold, geoopt.PoincareBall)
        return (-self.manifold.k).rsqrt().to(p.x) if is_ball else super().radius(p)

    def at_edge(self, p: Point) -> bool:
        # geoopt keeps points a little inside the ball.
        outward = p.x * (1 + 64 * torch.finfo(p.x.dtype).eps)
        return not torch.equal(self.manifold.projx(outward), outward)

    def violation(self, p: Point) -> tuple[float, str]:
        beyond = float((p.x - self.snap(p)).norm(dim=-1).max())
        return beyond, f"a point lies {beyond:.3g} beyond the edge of the ball"

    def snap(self, p: Point) -> Tensor:
        return self.manifold.projx(p.x)

    def embed(self, p: Point, v: Tensor) -> Tensor:
        return v / p.factor

    def coordinates(self, p: Point, u: Tensor) -> Tensor:
        return u * p.factor

    def pull(self, p: Point, egrad: Tensor) -> Tensor:
        return egrad / p.factor

    def retract(self, p: Point, v: Tensor, length: float) -> Tensor:
        if isinstance(self.manifold, geoopt.StereographicExact):
            return self.exp(p, v, length)
        # geoopt's x + u lands on the edge of the ball, where every gradient looks converged.
        # This follows the geodesic, for a distance that grows only as the logarithm of ‖v‖.
        half = v / 2
        shrink = torch.rsqrt(1 + (-self.manifold.k).clamp_min(0) * dot(half, half))
        return self.manifold.mobius_add(p.x, half * shrink)

    def exp(self, p: Point, v: Tensor, length: float) -> Tensor:
        return self.manifold.expmap(p.x, self.embed(p, v))

    def log(self, p: Point, q: Point) -> Tensor:
        return self.coordinates(p, self.manifold.logmap(p.x, q.x))

    def parallel(self, p: Point, q: Point, v: Tensor) -> Tensor:
        return self.manifold.gyration(q.x, -p.x, v)

    far_transport = parallel
