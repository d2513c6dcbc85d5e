"""What :func:`optimize` reports about each design step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class Step:
    """One entry of ``Design.steps``. It describes the design before that step's update.

    Attributes:
        objective: the value of the objective. In the binary stage, that of the best design so far.
        volume: the solid fraction.
        cg_steps: the conjugate-gradient iterations of the step's solves.
        seconds: the wall-clock time of the step.
        stage: the name of the recipe's stage.
    """

    objective: float
    volume: float
    cg_steps: int
    seconds: float
    stage: str = "paper"


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What :func:`optimize` passes to its ``callback`` after each step.

    Attributes:
        step: the number of the step, counted from 0 over all starts together.
        stage: the name of the recipe's stage.
        objective: the objective of the design that this step solved.
        C: the stiffness of that design, if the physics includes elasticity.
        conductivity: the conductivity of that design, if the physics includes conduction.
        density: a function that returns the design's density ``[x, y, z]``, on the stage's grid.
        sensitivity: a function that returns the objective's gradient on that grid.
    """

    step: int
    stage: str
    objective: float
    C: Tensor | None
    conductivity: Tensor | None
    density: Callable[[], Tensor] = field(repr=False)
    sensitivity: Callable[[], Tensor] = field(repr=False)
