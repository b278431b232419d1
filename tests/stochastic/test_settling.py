"""How the plain steps decline, alone and beside a schedule."""

import pytest
import torch
from torch import nn

import torch_riemopt as ro

pytestmark = pytest.mark.usefixtures("device")


def last_step_over_its_rate(rates):
    """Gradients that alternate keep the length at its first value."""
    x = nn.Parameter(torch.zeros(3, dtype=torch.float64))
    optimizer = ro.StochasticMomentum([{"params": [x], "momentum": 0.0}])
    for step, lr in enumerate(rates):
        before, x.grad = x.detach().clone(), torch.full_like(x, (-1) ** step)
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step()
    return (x - before)[0].abs().item() / rates[-1]


@pytest.mark.parametrize(
    ("rates", "age"),
    [
        ([1.0] * 200, 200),
        ([0.1] * 200, 200),
        ([1.0] * 199 + [0.5], 200),
        ([1.0] * 99 + [0.5] * 101, 105),
        ([1 - step / 200 for step in range(200)], 11.9),
        ([min(step / 101, 1) for step in range(1, 201)], 105),
    ],
)
def test_a_schedule_takes_over_the_decline(rates, age):
    share = last_step_over_its_rate(rates) / last_step_over_its_rate([1.0])
    assert share == pytest.approx((51 / (50 + age)) ** 0.5, rel=5e-4)


def test_the_length_grows_less_boldly_once_the_gradients_have_shrunk():
    def length(first_size):
        x = nn.Parameter(torch.zeros(3))
        optimizer = ro.StochasticMomentum([x])
        for gradient in [first_size, -first_size] + [1.0, -1.0] * 100 + [1.0] * 150:
            x.grad = torch.full_like(x, gradient)
            optimizer.step()
        return optimizer.state[x]["length"]

    assert length(1.0) > 2 * length(3.0)


@pytest.mark.parametrize("momentum", [0.0, 0.8, 0.9, 0.99])
def test_the_mean_square_of_a_constant_gradient_is_its_square_while_it_forgets(momentum):
    x = torch.nn.Parameter(torch.zeros(3))
    optimizer = ro.StochasticMomentum([{"params": [x], "momentum": momentum}], lr=1e-3)
    x.grad = torch.tensor([1.0, -2.0, 3.0])
    for step in range(1, 120):
        optimizer.step()
        mean = optimizer.state[x]["square"] / (1 - max(0.95, momentum) ** step)
        torch.testing.assert_close(mean, x.grad.square(), rtol=1e-4, atol=0)
