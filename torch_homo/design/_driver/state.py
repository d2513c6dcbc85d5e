"""What the search remembers between steps, and what one step returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ...physics._response import Response
from ..runs import Step
from .evaluation import Evaluation


@dataclass(eq=False)
class Run:
    """One start, and the design that has grown from it so far. Each step updates it in place."""

    #: The name of the start.
    origin: str
    #: The design variables, one for each orbit.
    variables: Tensor
    #: What a step leaves for the next: MMA's asymptotes, or the best binary design so far.
    #: Checkpoints store these under the same keys.
    memory: dict[str, Tensor] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    #: The total violation of the constraints, and the objective. Runs are ranked by this pair,
    #: lowest first.
    score: tuple[float, float] = (math.inf, math.inf)
    #: With ``drain``, a mask of the orbits that are held void; see ``drain.py``.
    channels: Tensor | None = None
    #: The check of its binary design, once that is final. It only saves work, and is not stored.
    smooth: Response | None = None

    @property
    def history(self) -> list[float]:
        return [step.objective for step in self.steps]


@dataclass
class State:
    """The position of a search. With the solvers' warm starts, it determines all later steps."""

    #: The index of the current stage.
    stage: int = 0
    #: The number of steps that the current run, ``waiting[0]``, has taken in this stage.
    step: int = 0
    #: The number of steps of all runs in all stages.
    count: int = 0
    #: The runs that have yet to complete the current stage, and those that have completed it.
    waiting: list[Run] = field(default_factory=list)
    done: list[Run] = field(default_factory=list)
    converged: bool = False
    #: The last input and output of the objective and the constraints. On resuming, they detect a
    #: changed function.
    last_realizations: list[Response] = field(default_factory=list)
    last_step: int = 0
    last_values: list[float] = field(default_factory=list)


class Outcome(NamedTuple):
    """What a step reports. ``density()`` and ``sensitivity`` have one value for each orbit."""

    evaluation: Evaluation
    density: Callable[[], Tensor]
    sensitivity: Tensor
    volume: float
    cg_steps: int
    converged: bool = False
