"""Which update moves a constrained weight."""

from typing import Protocol

from ..geometry.form import Form
from . import frames, points
from .batch import Batch
from .weight import Weight


class Rule(Protocol):
    def update(self, batch: Batch) -> None: ...

    def has_grown(self, weight: Weight, length: float) -> bool:
        """Whether its `length` needs no more evidence."""


def rule_for(form: Form) -> Rule:
    return frames if form.geometry.has_frames else points
