from functools import partial

import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_riemopt as ro
from support import DOUBLE, spd, with_spectrum
from torch_riemopt import linalg

pytestmark = pytest.mark.usefixtures("device")

FUNCTIONS = [
    (linalg.logm, scipy.linalg.logm),
    (linalg.expm, scipy.linalg.expm),
    (linalg.sqrtm, scipy.linalg.sqrtm),
    (linalg.inv_sqrtm, lambda a: np.linalg.inv(scipy.linalg.sqrtm(a))),
    (
        partial(linalg.clamp_eigenvalues, min=0.7, max=2.5),
        lambda a: scipy.linalg.funm(a, lambda values: values.real.clip(0.7, 2.5)),
    ),
]
SPECTRA = [[1, 1, 1, 1], [0.5, 0.5, 3, 3], [1, 1 + 1e-14, 1 + 1e-9, 2], [0.3, 1, 2, 4]]


@pytest.mark.parametrize(("function", "reference"), FUNCTIONS)
def test_values_agree_with_scipy(function, reference):
    matrices = spd(2, 3, 4)
    expected = [reference(a) for a in matrices.flatten(0, 1).cpu().numpy()]
    np.testing.assert_allclose(function(matrices).flatten(0, 1).cpu(), expected, atol=1e-10)


@pytest.mark.parametrize("function", [function for function, _ in FUNCTIONS])
def test_gradients_at_repeated_eigenvalues(function):
    rotated = with_spectrum(torch.tensor(SPECTRA, dtype=DOUBLE))
    assert gradcheck(function, torch.cat([rotated, torch.eye(4)[None]]).requires_grad_())


def test_distance_broadcasts_and_agrees_with_scipy():
    x, y = spd(3, 1, 4), spd(2, 4)
    distances = linalg.spd_distance(x, y).cpu()
    for i, j in np.ndindex(3, 2):
        values = scipy.linalg.eigvalsh(x[i, 0].cpu(), y[j].cpu())
        assert distances[i, j] == pytest.approx(np.linalg.norm(np.log(values)))


def test_gradient_of_the_squared_distance_where_eigenvalues_repeat():
    eye = torch.eye(4, dtype=DOUBLE)
    y = torch.cat([with_spectrum(torch.tensor(SPECTRA, dtype=DOUBLE)), eye[None]])
    for x in (eye, y[3]):
        inputs = x.clone().requires_grad_(), y.clone().requires_grad_()
        assert gradcheck(lambda x, y: linalg.spd_distance(x, y) ** 2, inputs)


@pytest.mark.parametrize("from_data", [False, True])
def test_a_mean_can_start_from_the_identity_or_a_data_matrix(method, from_data):
    data = spd(4, 3)
    start = data[0].clone() if from_data else torch.eye(3, dtype=DOUBLE)
    x = geoopt.ManifoldParameter(start, geoopt.SymmetricPositiveDefinite())
    ro.minimize(lambda: linalg.spd_distance(x, data).square().mean(), [x], method)
    assert_close(x.detach(), ro.karcher_mean(data))


def test_second_derivatives_fail_loudly():
    x = spd(3).requires_grad_()
    (gradient,) = torch.autograd.grad(linalg.logm(x).sum() + (x**3).sum(), x, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(gradient.sum(), x)


def test_autocast_does_not_coarsen_them(device):
    x = spd(4, dtype=torch.float32).requires_grad_()

    def results():
        logarithm = linalg.logm(x)
        gradient = torch.autograd.grad(logarithm.square().sum(), x)[0]
        return [logarithm, gradient, linalg.spd_distance(x, 2 * x)]

    with torch.autocast(device, torch.bfloat16):
        inside = results()
    assert all(map(torch.equal, inside, results()))


def test_bad_input():
    with pytest.raises(ValueError, match="shape"):
        linalg.logm(torch.ones(2, 3))
    with pytest.raises(ValueError, match="min"):
        linalg.clamp_eigenvalues(torch.eye(2), 2, 1)


@pytest.mark.parametrize(
    "function",
    [
        *(getattr(ro.linalg, name) for name in ("logm", "expm", "sqrtm", "inv_sqrtm")),
        lambda x: ro.linalg.clamp_eigenvalues(x, 0.5, 2.0),
        lambda x: ro.linalg.clamp_eigenvalues(x, x[0, 0] / 2, x[0, 0]),
        lambda x: ro.linalg.spd_distance(x, torch.eye(3)),
    ],
)
def test_under_torch_func(function):
    matrices = spd(4, 3).requires_grad_()
    looped = torch.stack([function(each) for each in matrices])
    assert_close(torch.vmap(function)(matrices), looped)
    gradients = torch.vmap(torch.func.grad(lambda x: function(x).sin().sum()))(matrices)
    assert_close(gradients, torch.autograd.grad(looped.sin().sum(), matrices)[0])


def test_a_tensor_bound_gets_its_gradient():
    inputs = spd(2, 4), torch.tensor([[0.6], [0.9]]).double(), torch.tensor(2.0).double()
    assert torch.autograd.gradcheck(
        ro.linalg.clamp_eigenvalues, [x.requires_grad_() for x in inputs]
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [2, 22, 100])
def test_a_floor_outlasts_rounding(dtype, size):
    samples = 30 * torch.randn(20, size, size // 2, dtype=dtype)
    assert ro.linalg.sqrtm(ro.linalg.clamp_eigenvalues(samples @ samples.mT, 0)).isfinite().all()
    clamped = ro.linalg.clamp_eigenvalues(samples @ samples.mT, 1e-12)
    assert torch.linalg.eigvalsh(clamped).min() >= 1e-12
    assert (
        ro.linalg.logm(clamped).isfinite().all() and ro.karcher_mean(clamped[:1]).isfinite().all()
    )
