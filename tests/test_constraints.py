import copy
import pickle

import geoopt
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.testing import assert_close

import torch_riemopt as ro
from support import spd, steps

pytestmark = pytest.mark.usefixtures("device")

LAYERS = {
    "tall": lambda: nn.Linear(3, 7),
    "wide": lambda: nn.Linear(7, 3),
    "square": lambda: nn.Linear(4, 4),
    "row": lambda: nn.Linear(4, 1),
    "tall convolution": lambda: nn.Conv1d(1, 8, 3),
    "channels last": lambda: nn.Conv2d(2, 4, 3).to(memory_format=torch.channels_last),
}


def polar(weight):
    matrix = weight.detach().flatten(1).cpu().double()
    return torch.tensor(scipy.linalg.polar(matrix)[0]).to(weight).view(weight.shape)


@pytest.mark.parametrize("name", LAYERS)
def test_orthogonal_projects_and_trains(name):
    layer = LAYERS[name]()
    expected, strides = polar(layer.weight), layer.weight.stride()
    assert ro.orthogonal(layer) is layer and isinstance(layer.weight, geoopt.ManifoldParameter)
    assert_close(layer.weight.data, expected)
    target = expected + 0.1 * torch.randn_like(expected)
    twin = copy.deepcopy(layer)
    both = [layer.weight, twin.weight]
    ro.minimize(lambda: sum((weight - target).square().sum() for weight in both), both)
    for weight in both:
        assert_close(weight.data, polar(target), atol=1e-3, rtol=0)
    assert layer.weight.stride() == strides and list(layer.state_dict()) == ["weight", "bias"]


@pytest.mark.parametrize("constrain", [ro.orthogonal, ro.positive_definite])
@pytest.mark.parametrize("travel", ["deepcopy", "pickle", "to", "load"])
def test_the_constraint_survives_and_geoopt_trains_it(constrain, travel):
    layer = constrain(nn.Linear(4, 4))
    if travel == "load":
        copied = constrain(nn.Linear(4, 4))
        copied.load_state_dict(layer.state_dict())
    else:
        copied = pickle.loads(pickle.dumps(layer)) if travel == "pickle" else copy.deepcopy(layer)
        copied = copied.to(torch.float64) if travel == "to" else copied
    weight = copied.weight
    assert type(weight.manifold) is type(layer.weight.manifold)
    assert torch.equal(weight.float(), layer.weight)
    before, optimizer = weight.sum().item(), geoopt.optim.RiemannianAdam([weight], lr=0.01)
    steps(optimizer, lambda: optimizer.zero_grad() or weight.sum().backward(), 5)
    assert weight.sum() < before and weight.manifold.check_point_on_manifold(weight)


def test_positive_definite_keeps_what_it_can():
    module, good = nn.Module(), spd(3, condition=1e4, dtype=torch.float32)
    bad = torch.tensor([2.0, -1, 0]).diag()
    module.w = nn.Parameter(torch.stack([good, bad, 0 * bad]), requires_grad=False)
    ro.positive_definite(module, "w")
    assert_close(
        module.w.data, torch.stack([good, torch.tensor([2, 1, 0.02]).diag(), torch.eye(3)])
    )
    assert not module.w.requires_grad


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ro.orthogonal(nn.Linear(2, 2), "kernel"), "no parameter 'kernel'"),
        (lambda: ro.orthogonal(nn.Linear(2, 2), "bias"), "2 dimensions"),
        (lambda: ro.orthogonal(nn.LazyLinear(2)), "not initialised"),
        (lambda: ro.positive_definite(nn.Linear(2, 3)), "square"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("constrain", [ro.orthogonal, ro.positive_definite])
def test_autocast_does_not_coarsen_the_projection(constrain, device):
    layer = nn.Linear(6, 6)
    expected = constrain(copy.deepcopy(layer)).weight
    with torch.autocast(device, torch.bfloat16):
        assert torch.equal(constrain(layer).weight, expected)
