"""One loss shared by several processes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..geometry.space import Space
from .closure import Closure
from .replay import Replay


def several_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _wrappers(module: nn.Module | None) -> list[DistributedDataParallel]:
    modules = () if module is None else module.modules()
    return [each for each in modules if isinstance(each, DistributedDataParallel)]


def group_of(module: nn.Module | None) -> Any:
    """The process group of the first `DistributedDataParallel` in `module`, if there is one."""
    return next((wrapper.process_group for wrapper in _wrappers(module)), None)


class SharedClosure(Closure):
    """Averages losses and gradients over ranks, so that all ranks make the same decisions.

    `DistributedDataParallel` communicates inside the forward and backward passes, where a rank
    that fails alone would leave the others waiting. So its communication is switched off, and all
    of ours happens after the closure, whatever became of it.
    """

    def __init__(
        self,
        replay: Replay,
        space: Space,
        params: Sequence[Tensor],
        module: nn.Module | None,
        group: Any,
    ) -> None:
        super().__init__(replay, space, params)
        self._group = group
        self._wrappers: list[DistributedDataParallel] = []
        self._silenced: set[tuple[nn.Module, str]] = set()
        self._in_step = True
        self._hook = None
        for wrapper in _wrappers(module):
            self._silence(wrapper)
        if not self._wrappers:
            # With only a process group given, a wrapper is found when the closure calls it.
            self._hook = nn.modules.module.register_module_forward_pre_hook(self._silence)

    def _silence(self, module: nn.Module, *inputs: Any) -> None:
        if isinstance(module, DistributedDataParallel):
            if module not in self._wrappers:
                self._wrappers.append(module)
            for switch in ("require_backward_grad_sync", "require_forward_param_sync"):
                if getattr(module, switch):
                    setattr(module, switch, False)
                    self._silenced.add((module, switch))

    def _average(self, compute: Callable[[], Tensor], size: int) -> Tensor:
        """The mean of `compute()` over ranks. If it raises on one rank, all ranks raise."""
        message = torch.zeros(size + 1, dtype=self.space.dtype, device=self.space.device)
        self._in_step = False
        try:
            message[:size] = compute()
        except Exception:
            message[size] = 1
            dist.all_reduce(message, group=self._group)
            raise
        dist.all_reduce(message, group=self._group)
        if message[size].item():
            raise RuntimeError("The closure raised an error on another rank; see its traceback.")
        self._in_step = True
        return message[:size] / dist.get_world_size(self._group)

    def loss(self) -> float | None:
        def local() -> Tensor:
            try:
                value = self._call()
            except torch.linalg.LinAlgError:
                value = math.nan
            return torch.tensor(
                [float(value or 0.0), value is None], dtype=self.space.dtype, device="cpu"
            )

        value, skipped = self._average(local, 2).tolist()
        if self.loss_evaluations == 1:
            own = self.first_output
            self.first_output = own.fill_(value) if isinstance(own, Tensor) else value
        return None if skipped else value

    def gradient(self) -> Tensor:
        def local() -> Tensor:
            flat, used = self._local_gradient()
            return torch.cat([flat, flat.new_tensor(used)])

        size = self.space.size
        average = self._average(local, size + len(self.space.params))
        if self.unused:
            self._mark_used((average[size:] > 0).tolist())
        return average[:size]

    def second_derivative(self) -> None:
        # Whether autograd can differentiate twice may differ between ranks.
        return None

    def anyone(self, flag: bool) -> bool:
        return bool(self._average(lambda: torch.tensor([flag], device="cpu"), 1) > 0)

    def finish(self, advance: bool) -> None:
        super().finish(advance)
        if self._hook is not None:
            self._hook.remove()
        for module, switch in self._silenced:
            setattr(module, switch, True)
        if advance and self._in_step:
            self._share_buffers()

    def _share_buffers(self) -> None:
        """What the silenced wrappers would have done: give every rank the first rank's buffers."""
        for wrapper in self._wrappers:
            if wrapper.broadcast_buffers:
                ignored = wrapper.parameters_to_ignore
                for buffer in (b for n, b in wrapper.module.named_buffers() if n not in ignored):
                    dist.broadcast(buffer, dist.get_global_rank(self._group, 0), self._group)
