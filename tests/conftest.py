import contextlib
import gc

import pytest
import torch

from support import METHODS

torch.set_num_threads(1)


def pytest_collection_finish():
    """Spares each garbage collection a visit to all the objects of the imported libraries."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Runs a test with each available device as the default one."""
    with contextlib.nullcontext() if request.param == "cpu" else torch.device(request.param):
        yield request.param


@pytest.fixture(params=METHODS, ids=lambda method: method.__name__)
def method(request, device):
    """Every optimizer, on every device."""
    return request.param
