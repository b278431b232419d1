"""Keeps a short job of many small operations on one thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

#: In multiplications at the speed of a large product: about 25 ms of one core.
_SHORT = 5e8


@contextmanager
def threads_for(cost: float, device: torch.device) -> Iterator[None]:
    """One thread inside, if the job is short.

    LAPACK and BLAS split even tiny operations, and then wait for the slowest core. On shared cores,
    as a CI runner has, one such wait can take milliseconds, far more than the threads could save.
    """
    before = torch.get_num_threads()
    # Only OpenMP lets the count change again, and workers that all changed it could leave it at 1.
    may_change = (
        torch.backends.openmp.is_available()
        and threading.current_thread() is threading.main_thread()
    )
    if before == 1 or cost > _SHORT or device.type != "cpu" or not may_change:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
