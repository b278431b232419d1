"""The kernels for small inputs on the CPU agree with torch, whatever the layout in memory."""

from functools import partial

import geoopt
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_riemopt as ro
from support import DOUBLE, frame, normal, spd
from torch_riemopt import _host

LAYOUTS = {
    "by rows": lambda a: a.contiguous(),
    "by columns": lambda a: a.mT.contiguous().mT,
    "with gaps": lambda a: a.repeat_interleave(2, -1)[..., ::2],
}
layouts = pytest.mark.parametrize("arrange", LAYOUTS.values(), ids=LAYOUTS)
dtypes = pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])


@layouts
@dtypes
@pytest.mark.parametrize("stack", [(), (1,), (5,)])
@pytest.mark.parametrize("shape", [(7, 3), (4, 4), (6, 1)])
def test_projection_is_geoopts(arrange, dtype, stack, shape):
    x, v = frame(*shape).to(dtype), normal(*stack, *shape).to(dtype)
    for symmetric, manifold in [
        (True, geoopt.EuclideanStiefel()),
        (False, ro.manifolds.Grassmann()),
    ]:
        projected = arrange(v.clone())
        _host.project_(arrange(x), projected, symmetric)
        assert_close(projected, manifold.proju(x, v))


@layouts
@dtypes
def test_factor_and_products_are_torchs(arrange, dtype):
    a = (frame(7, 3) + 0.1 * normal(7, 3)).to(dtype)
    q, r = torch.linalg.qr(a)
    assert_close(_host.cholesky_qr(arrange(a)), q * r.diagonal().sign())
    assert_close(torch.tensor(_host.gram(arrange(a)), dtype=dtype), a @ a.T)


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_fault_spreads_quietly_whatever_numpy_is_told(fault):
    x, v = frame(5, 2), normal(5, 2)
    v[0] = torch.tensor([fault, -fault])
    with np.errstate(all="raise"):
        assert not _host.cholesky_qr(x + v).isfinite().all()
        assert not np.isfinite(_host.gram(v)[0][0])
        assert not _host.project_(x, v, symmetric=True).isfinite().any()


def test_a_run_takes_the_same_steps_with_either_kernels(method, request):
    start, target = frame(9, 3), normal(9, 3)

    def end_point():
        x = geoopt.ManifoldParameter(start.clone(), geoopt.Stiefel())
        ro.minimize(lambda: (x - target).pow(4).sum(), [x], method, max_iter=4)
        return x.detach()

    on_host = end_point()
    request.getfixturevalue("torch_kernels")
    assert_close(end_point(), on_host)
    assert not torch.allclose(on_host, start)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_compiled_caller_gets_the_same_results():
    start, target, matrices = frame(9, 3), normal(9, 3), spd(4, 3)

    def end_point(wrap):
        x = geoopt.ManifoldParameter(start.clone(), geoopt.Stiefel())
        optimizer = ro.RGMM([x], max_iter=2)
        wrap(lambda: optimizer.step(lambda: (x - target).square().sum()))()
        return x.detach()

    compiled = partial(torch.compile, backend="eager")
    assert_close(end_point(compiled), end_point(lambda step: step))
    assert_close(compiled(ro.karcher_mean)(matrices), ro.karcher_mean(matrices))
