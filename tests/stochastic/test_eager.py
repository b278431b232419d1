"""The quick growth of the first steps on unit vectors, SPD matrices and hyperbolic points."""

import geoopt
import pytest
import torch
from torch import nn

import torch_riemopt as ro

pytestmark = pytest.mark.usefixtures("device")
#: The bound for rows of 27 entries.
LONGEST = 3.5 / 9


def noisy_table():
    """A function that takes steps on gradients of the given norms, and returns the length."""
    x = geoopt.ManifoldParameter(geoopt.Sphere().random(4, 27))
    optimizer = ro.StochasticMomentum([x])

    def length_after(norms):
        for norm in norms:
            heading = x.manifold.proju(x.detach(), torch.randn(4, 27))
            x.grad = norm * nn.functional.normalize(heading)
            optimizer.step()
        return optimizer.state[x]["scalars"][0].item()

    return length_after


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_the_length_grows_with_each_visit_until_the_gradients_rise(size):
    length_after = noisy_table()
    assert length_after([0] * 3) == pytest.approx(0.01)
    assert length_after([size] * 6) == pytest.approx(0.01 * 2**5)
    assert length_after([size] * 10) == pytest.approx(LONGEST)
    assert length_after([2 * size]) == pytest.approx(LONGEST / 4)
    assert length_after([size] * 10) < LONGEST / 2


@pytest.mark.parametrize("before", [[1] * 210, [1] * 12 + [0.5]])
def test_an_odd_batch_cuts_nothing_once_the_start_is_proven(before):
    assert noisy_table()([*before, 10]) == pytest.approx(LONGEST)


@pytest.mark.parametrize("shape", [(500, 8), (20, 300), (3, 40, 16), (50,), (200, 2)])
def test_only_a_table_that_looks_new_starts_eagerly(shape):
    def length(start):
        x = geoopt.ManifoldParameter(nn.functional.normalize(start, dim=-1), geoopt.Sphere())
        optimizer = ro.StochasticMomentum([x], lr=0.1)
        for step in range(12):
            heading = x.manifold.proju(x.detach(), start.roll(1, -1))
            x.grad = (-1) ** step * nn.functional.normalize(heading, dim=-1)
            optimizer.step()
        return optimizer.state[x]["scalars"][0].item()

    for new in (torch.randn(shape), 2 * torch.rand(shape) - 1):
        assert length(new) == pytest.approx(min(3.5 / shape[-1] ** (2 / 3), 0.7))
    if len(shape) > 1:
        assert length(torch.randn(shape) + 1) < 0.05


@pytest.mark.parametrize("error", [0.05, None])
def test_a_precision_is_learned_quickly_from_the_identity_and_kept_from_a_good_start(error):
    truth = torch.logspace(-1, 1, 8).diag()
    start = torch.eye(8) if error is None else truth * (1 + error * torch.randn(8))
    x = geoopt.ManifoldParameter(start, geoopt.SymmetricPositiveDefinite())
    before = ro.linalg.spd_distance(x.detach(), truth)
    optimizer = ro.StochasticMomentum([x])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 100)
    for batch in torch.randn(100, 256, 8) / truth.diagonal().sqrt():
        optimizer.zero_grad()
        ((batch @ x * batch).sum(1).mean() - x.logdet()).backward()
        optimizer.step()
        schedule.step()
    assert ro.linalg.spd_distance(x.detach(), truth) < min(before, 0.2)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_short_run_on_small_batches_finds_the_scale_of_a_precision(scale):
    x = geoopt.ManifoldParameter(torch.eye(30), geoopt.SymmetricPositiveDefinite())
    optimizer = ro.StochasticMomentum([x])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 100)
    for batch in torch.randn(100, 16, 30) / scale**0.5:
        optimizer.zero_grad()
        ((batch @ x * batch).sum(1).mean() - x.logdet()).backward()
        optimizer.step()
        schedule.step()
    ratios = torch.linalg.eigvalsh(x.detach()) / scale
    assert 0.5 < ratios.min() < ratios.max() < 2


@pytest.mark.parametrize("manifold", [geoopt.PoincareBall(), geoopt.Lorentz()])
@pytest.mark.parametrize(
    ("spread", "rates", "wanted"),
    [
        (1e-3, [1.0] * 12, 0.1),
        (1e-3, [0.1] * 12, 0.01),
        (1e-3, [0.1] * 12 + [1.0], 0.1),
        (0.2, [1.0] * 12, 0.01),
    ],
)
def test_hyperbolic_points_start_eagerly_near_the_origin_after_the_warm_up(
    manifold, spread, rates, wanted
):
    x = geoopt.ManifoldParameter(manifold.projx(spread * torch.randn(20, 4)), manifold)
    optimizer, heading = ro.StochasticMomentum([x]), torch.randn(20, 4)
    for step, lr in enumerate(rates):
        x.grad, optimizer.param_groups[0]["lr"] = (-1) ** step * heading, lr
        optimizer.step()
    assert optimizer.state[x]["scalars"][0].item() == pytest.approx(wanted)
