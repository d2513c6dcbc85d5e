"""The state of one design on its way, and what a step reports."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ._driver.evaluation import Verdict


@dataclass(frozen=True)
class Step:
    """One design step, before its update."""

    objective: float
    volume: float
    cg_steps: int
    seconds: float
    stage: str = "paper"


@dataclass(frozen=True, eq=False)
class Run:
    """One start, and what has become of it."""

    origin: str
    #: The design variables, one an orbit.
    values: Tensor
    #: What one step leaves for the next.
    memory: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    steps: tuple[Step, ...] = ()
    #: By how much it breaks the constraints, then its objective: the less, the better.
    merit: tuple[float, float] = (math.inf, math.inf)

    @property
    def history(self) -> list[float]:
        return [step.objective for step in self.steps]


class Outcome(NamedTuple):
    """What a step did. ``density`` and ``slopes`` have one value an orbit."""

    run: Run
    converged: bool
    verdict: Verdict
    versions: list[Tensor]
    density: Callable[[], Tensor]
    slopes: Tensor
    volume: float
    cg_steps: int


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What :func:`optimize` passes to its ``callback`` after each step.

    Attributes:
        step: counts the steps of all starts, from 0.
        stage: the name of the recipe's stage.
        objective: the objective of the design that was solved.
        C: its stiffness, if that was solved.
        conductivity: its conductivity, if that was.
        density: a function that gives its density ``[x, y, z]``, on the stage's grid.
        sensitivity: a function that gives the objective's gradient on that grid.
    """

    step: int
    stage: str
    objective: float
    C: Tensor | None
    conductivity: Tensor | None
    density: Callable[[], Tensor] = dataclasses.field(repr=False)
    sensitivity: Callable[[], Tensor] = dataclasses.field(repr=False)
