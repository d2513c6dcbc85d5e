"""The objective and the constraints of a design, as functions of ``(response, step)``.

To add a built-in constraint, give it an entry in ``Formulation.constraints``, as isotropy has. The
density steps, the binary steps, the final check and the sweeps all take it from there. The named
objectives are the rows of ``objectives.NAMES``.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core import arguments
from ...physics._response import Response
from ..objectives import NAMES
from ..targets import Target, isotropy_constraint
from .response import PHYSICS

#: The form of every objective and constraint inside the driver: ``function(response, step)``.
Function = Callable[[Response, int], Tensor]
#: A user's function whose entries must be at most 0. It takes the arguments of the objective, with
#: or without the step.
Constraint = Callable[..., Tensor]


class Formulation:
    """What is minimized and under which constraints, from the arguments of :func:`optimize`.

    Attributes:
        physics: a key of ``PHYSICS``.
        quantities: the fields of a ``Response`` that this physics solves for.
        objective: the function to minimize.
        constraints: the functions that must be at most 0, by the names that messages use.
        target: the tensor to match, if any. The objective is then the distance from it.
        one_piece: whether the solid must be one piece that spans the cell. Only the named
            objectives require that: a user's own may call for separate rods, for example.
    """

    def __init__(self, given: Mapping[str, Any], young: float, staged: bool) -> None:
        objective, symmetry = given["objective"], given["symmetry"]
        self.target = None if given["target"] is None else Target(given["target"], symmetry)
        self.physics = _checked_physics(given["physics"], objective, self.target)
        self.quantities = PHYSICS[self.physics]
        self.one_piece = not (self.target or callable(objective))

        if self.target:
            self.objective: Function = self.target.objective
        elif callable(objective):
            self.objective = self._adapted(objective, takes_step=True)
        else:
            _, named = NAMES[objective]
            self.objective = lambda response, step: named(response, step, young, staged)

        self.constraints = {
            f"constraints[{index}]": self._adapted(each, _needs_step(each, len(self.quantities)))
            for index, each in enumerate(_listed(given["constraints"]))
        }
        if given["isotropic"]:
            self.constraints["isotropy"] = lambda response, _: torch.cat(
                [isotropy_constraint(response, name, symmetry) for name in self.quantities]
            )

    def _adapted(self, function: Callable[..., Tensor], takes_step: bool) -> Function:
        """Adapt a user's function of ``C``, of ``k`` or of ``C, k``, and perhaps of the step."""

        def adapted(response: Response, step: int) -> Tensor:
            matrices = [getattr(response, name) for name in self.quantities]
            return function(*matrices, step) if takes_step else function(*matrices)

        return adapted


def _checked_physics(physics: str | None, objective: object, target: Target | None) -> str:
    """The physics that was asked for, or else the one that the objective or the target needs."""
    arguments.one_of(physics, "physics", (*PHYSICS, None))
    if target and objective != "bulk":
        raise ValueError(
            "a target is an objective, so give one of the two; to have both, make "
            "target_error(C, target) - limit a constraint"
        )
    if callable(objective):
        return physics or "elasticity"
    if not isinstance(objective, str) or objective not in NAMES:
        raise ValueError(
            f"objective must be one of {', '.join(NAMES)}, or a function (C, step), "
            f"not {objective!r}"
        )
    needed = target.physics if target else NAMES[objective][0]
    if physics not in (None, needed, "both"):
        what = "this target" if target else f"the objective {objective!r}"
        raise ValueError(f"{what} needs physics={needed!r}, not {physics!r}")
    return physics or needed


def _listed(given: Any) -> Sequence[Constraint]:
    listed = [given] if callable(given) else given
    if not isinstance(listed, Sequence) or not all(map(callable, listed)):
        raise TypeError(
            f"constraints must be functions of C whose values are to be at most 0, not {given!r}"
        )
    return listed


def _needs_step(constraint: Constraint, matrices: int) -> bool:
    """Whether a constraint cannot be called with the matrices alone."""
    try:
        inspect.signature(constraint).bind(*[None] * matrices)
    except (TypeError, ValueError) as error:
        return isinstance(error, TypeError)  # a builtin without a signature gives ValueError
    return False
