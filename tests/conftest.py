import contextlib

import pytest
import torch

from support import METHODS
from torch_riemopt import _host

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def torch_kernels(monkeypatch):
    """Sends small inputs the way of large ones, and of those on a GPU."""
    monkeypatch.setattr(_host, "WORK_LIMIT", 0)
    monkeypatch.setattr(_host, "LARGEST_EIGH", 0)


@pytest.fixture(params=["host", "torch"])
def either_kernels(request):
    if request.param == "torch":
        request.getfixturevalue("torch_kernels")


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Runs a test with each available device as the default one."""
    with contextlib.nullcontext() if request.param == "cpu" else torch.device(request.param):
        yield request.param


@pytest.fixture(params=METHODS, ids=lambda method: method.__name__)
def method(request, device):
    """Every optimizer, on every device."""
    return request.param
