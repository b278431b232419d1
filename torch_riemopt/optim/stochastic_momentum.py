"""The optimizer for minibatches: one gradient a step, and no learning rate to tune."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from ..common import validate
from ..common.format import stamp
from ..common.shards import is_sharded, require_rows, whole
from ..engine.members import ManifoldOptimizer
from ..geometry.form import Form, drift, form_of, refuse_trained_hyperboloid, tolerance
from ..stochastic import plain, saved
from ..stochastic.batch import Batch
from ..stochastic.rules import rule_for
from ..stochastic.survey import fingerprints, survey
from ..stochastic.weight import (
    Weight,
    adopt_outside_writes,
    batches,
    fading,
    match_precision,
    merged,
    working_dtype,
)

#: A batch takes several times its size in scratch space, so it holds at most this share of all
#: entries, within these bounds.
_BATCH_SHARE, _BATCH_ENTRIES = 0.25, (2**16, 2**25)


class StochasticMomentum(ManifoldOptimizer):
    """Trains plain and constrained weights by `loss.backward(); optimizer.step()`.

    Orthogonal weights step along the matrix sign of their momentum, other manifolds along the
    momentum of each point, and plain weights as in Adam. The length of a step starts short, and
    grows while the gradients point on along the way travelled. No step has the units of the loss.

    Args:
        lr: a factor on the step that the optimizer chooses; set per group, or by a scheduler.
        weight_decay: shrinks plain weights as in AdamW, at the chosen rate; set per group.
        module: the model, so that an error can give a weight's name.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
    ) -> None:
        defaults = {"lr": lr, "weight_decay": weight_decay, "momentum": 0.8, **stamp(saved.KIND)}
        super().__init__(params, defaults, module)

    def _forget(self) -> None:
        super()._forget()
        self._forms: dict[Tensor, tuple[tuple[Any, ...], Form]] = {}
        self._fingerprints: dict[Tensor, Tensor] = {}

    def _admit(self, group: dict[str, Any], given: dict[str, Any]) -> None:
        group["lr"] = validate.rate(group["lr"])
        group["weight_decay"] = validate.non_negative("weight_decay", group["weight_decay"])
        validate.within("momentum", group["momentum"], 0, 0.9999, "at least 0 and below 1")
        self._forms_of(group["params"])

    def _forms_of(self, params: list[Tensor]) -> list[Form]:
        forms = []
        for param, manifold in zip(params, self._manifolds(params), strict=True):
            signature, known = (manifold, param.shape, param.dtype), self._forms.get(param)
            if known is None or known[0] != signature:
                with self._naming(param):
                    require_rows(param)
                    known = self._forms[param] = signature, form_of(param, manifold)
            forms.append(known[1])
        return forms

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Moves each parameter that has a gradient.

        A closure, if given, is called once and must call `backward`. Its loss is returned.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if weights := self._weights():
            # Inference mode makes small operations cheaper, but tensors of other types cannot bear
            # it, and a user's own manifold may call autograd.
            simple = all(type(w.grad) is Tensor and w.form.geometry.built_in for w in weights)
            with torch.inference_mode() if simple else torch.no_grad(), ExitStack() as stack:
                for device in {weight.param.device for weight in weights}:
                    if torch.is_autocast_enabled(device.type):
                        stack.enter_context(torch.autocast(device.type, enabled=False))
                self._step(weights)
        elif isinstance(loss, Tensor) and loss.requires_grad:
            warnings.warn(
                "No parameter has a gradient, so nothing was trained. The closure of "
                "StochasticMomentum must call backward() on its loss.",
                RuntimeWarning,
                stacklevel=3,
            )
        return loss

    def _weights(self) -> list[Weight]:
        """Those with a gradient. A new one's state is not yet the optimizer's."""
        groups = {
            param: group
            for group in self.param_groups
            for param in group["params"]
            if param.grad is not None and param.numel()
        }
        weights = []
        for (param, group), form in zip(groups.items(), self._forms_of(list(groups)), strict=True):
            grad = cast(Tensor, param.grad)
            grad = grad if grad.layout is torch.strided else grad.detach().to_dense()
            state = self.state.get(param) or saved.new_state(param, form)
            weights.append(Weight(param, grad, form, state, group, fading(group)))
            match_precision(weights[-1])
        return weights

    def _step(self, weights: list[Weight]) -> None:
        broken, free, rewritten = survey(weights, self._fingerprints)
        for lr in {weight.lr for weight in weights}:
            validate.scheduled_rate(lr)
        if broken:
            warnings.warn(
                f"{self._name(broken[0].param)} has a non-finite gradient (NaN, infinite, or too "
                "large to square), so the step was skipped. Check the data, and operations such "
                "as sqrt, log and division.",
                RuntimeWarning,
                stacklevel=4,
            )
            return
        drifts = {weight: self._checked_drift(weight) for weight in rewritten if weight.lr > 0}
        self.state.update({w.param: w.state for w in weights if not w.state["step"]})
        for weight, amount in drifts.items():
            if "master" in weight.state:
                adopt_outside_writes(weight)
            if amount > 100 * torch.finfo(working_dtype(weight.param)).eps:
                Batch([weight]).snap()

        moving = [weight for weight in weights if weight.lr > 0]
        share = _BATCH_SHARE * sum(weight.param.numel() for weight in moving)
        least, most = _BATCH_ENTRIES
        entries = min(max(share, 0 if is_sharded(weights[0].param) else least), most)
        # The plain weights go first, because a manifold's curvature may be one of them.
        if free := {weight: found for weight, found in free.items() if weight.lr > 0}:
            plain.update(free, entries)
        constrained = [weight for weight in moving if weight not in free]
        for weight in constrained:
            weight.count_step()
        for alike in _alike(constrained):
            for members in batches(alike, entries):
                rule_for(members[0].form).update(Batch(members))
        self._fingerprints.update(fingerprints(constrained))

    def _checked_drift(self, weight: Weight) -> float:
        """How far a weight that is new, or that someone else wrote, is from its manifold."""
        param, form = weight.param, weight.form
        with self._naming(param):
            refuse_trained_hyperboloid(form.geometry, self._trains)
        value = whole(param).to(working_dtype(param))
        if "master" in weight.state:
            value = merged(whole(weight.value), whole(param))
        amount, words = drift(form.geometry, form.point_of(value))
        if not amount <= tolerance(param.dtype):
            raise self._off_manifold(param, words)
        return amount

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Copies state and options from `state_dict`, or raises and changes nothing."""
        params, restored = self._params, {}

        def set_aside(_: torch.optim.Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            # torch would cast the state to each parameter's dtype, and so round the masters.
            restored.update(saved.restore(given, params, self._forms_of(params), self._name))
            groups = [group | stamp(saved.KIND) for group in given["param_groups"]]
            return {**given, "state": {}, "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(set_aside),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(restored), True),
        ):
            super().load_state_dict(state_dict)


def _alike(weights: list[Weight]) -> list[list[Weight]]:
    """The weights that can go through their geometry as one batch."""
    found: dict[Any, list[Weight]] = {}
    for weight in weights:
        param, form = weight.param, weight.form
        key = form, param.shape, param.dtype, param.device, is_sharded(param), id(weight.group)
        found.setdefault(key if form.geometry.built_in else weight, []).append(weight)
    return list(found.values())
