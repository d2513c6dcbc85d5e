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
from ...physics.strength import Criterion
from ...properties import young_modulus
from ..objectives import NAMES, Context
from ..targets import Target, isotropy_constraint
from .response import PHYSICS

#: The form of every objective and constraint inside the driver: ``function(response, step)``.
Function = Callable[[Response, int], Tensor]
#: A user's function whose entries must be at most 0. It takes the arguments of the objective, with
#: or without the step. A parameter named ``cell`` gets a ``DesignCell``.
Constraint = Callable[..., Tensor]

#: The default stress of a strength, and the exponent of the power mean that gives its gradient.
_PULL, _EXPONENT = (1, 0, 0, 0, 0, 0), 20


class Formulation:
    """What is minimized and under which constraints, from the arguments of :func:`optimize`.

    Attributes:
        physics: a key of ``PHYSICS``.
        quantities: the fields of a ``Response`` that this physics solves for.
        objective: the function to minimize.
        constraints: the functions that must be at most 0, by the names that messages use.
        target: the tensor to match, if any. The objective is then the distance from it.
        one_piece: whether the solid should be one piece that spans the cell.
        built_in: whether the objective is no function of the user's.
        isotropic: whether isotropy is among the constraints.
        sees_cell: whether any function needs the ``cell`` of its response.
        strength: gives that of a response, if the objective or a constraint is a strength.
        walls, lattice: those of the named objective; see ``objectives.Named``.
    """

    def __init__(self, given: Mapping[str, Any], young: float, staged: bool) -> None:
        objective, symmetry = given["objective"], given["symmetry"]
        self.target = None if given["target"] is None else Target(given["target"], symmetry)
        self.physics = _checked_physics(given["physics"], objective, self.target)
        self.quantities = PHYSICS[self.physics]
        self.built_in, self.sees_cell = not callable(objective), False
        one_piece = arguments.one_of(given["one_piece"], "one_piece", (None, True, False))
        self.one_piece = not self.target if one_piece is None else bool(one_piece)
        named = NAMES[objective] if self.built_in and not self.target else None
        self.isotropic = bool(given["isotropic"] or (named and named.isotropic))
        self.walls: float = named.walls if named else 0
        self.lattice: str | None = named.lattice if named else None
        if self.walls and self.isotropic and "stiffness" in self.quantities:
            self.walls = NAMES["isotropic-shear"].walls
        strength, direction = self._strength(given), _direction(given)

        if self.target:
            self.objective: Function = self.target.objective
        elif named:
            context = Context(young, staged, self.one_piece, direction, strength)
            self.objective = lambda response, step: named.function(response, step, context)
        else:
            self.objective = self._adapted(objective, is_objective=True)

        self.constraints = {
            f"constraints[{index}]": self._adapted(each)
            for index, each in enumerate(_listed(given["constraints"]))
        }
        self.own_constraints = len(self.constraints)
        if self.isotropic:
            self.constraints["isotropy"] = lambda response, _: torch.cat(
                [isotropy_constraint(response, name, symmetry) for name in self.quantities]
            )
        if given["min_strength"] is not None:
            least = arguments.positive(given["min_strength"], "min_strength")
            self.constraints["min_strength"] = lambda response, _: least - strength(response)

    def _strength(self, given: Mapping[str, Any]) -> Callable[[Response], Tensor]:
        """The least strength under the problem's stresses. It has the gradient of a smooth one."""
        stress = given["stress"]
        used = given["objective"] == "strength" or given["min_strength"] is not None
        if stress is not None and not used:
            raise ValueError(
                "stress= is that of a strength; add min_strength=, or objective='strength'"
            )
        if used and "stiffness" not in self.quantities:
            raise ValueError("min_strength needs a stiffness; pass physics='both'")
        limit = arguments.positive(given["yield_stress"], "yield_stress")
        stress = _PULL if stress is None else stress
        criterion = Criterion(stress, limit, _EXPONENT, true_value=True)
        self.sees_cell |= used

        def strength(response: Response) -> Tensor:
            each = response.cell._strength(criterion).reshape(-1)
            if len(each) == 1 or not each.all():
                return each.min()  # type: ignore[no-any-return]
            least = each.detach().min()  # with the gradient of a soft minimum
            soft = (least / each).norm(_EXPONENT)
            return least * soft.detach() / soft  # type: ignore[no-any-return]

        self.strength = strength if used else None
        return strength

    def _adapted(self, function: Callable[..., Tensor], is_objective: bool = False) -> Function:
        """Adapt a user's function of ``C``, of ``k`` or of ``C, k``, and perhaps of more."""
        count = len(self.quantities)
        with_cell = _asks_for_cell(function, count)
        takes_step = (is_objective and not with_cell) or _needs_step(function, count, with_cell)
        self.sees_cell |= with_cell

        def adapted(response: Response, step: int) -> Tensor:
            inputs = [getattr(response, name) for name in self.quantities] + [step] * takes_step
            return function(*inputs, cell=response.cell) if with_cell else function(*inputs)

        return adapted


def _direction(given: Mapping[str, Any]) -> Any:
    if (direction := given["direction"]) is None:
        return None
    if given["objective"] != "young":
        raise ValueError("direction is that of the objective 'young'; leave it out, or choose that")
    if young_modulus(torch.eye(6, device="cpu"), direction).ndim:
        raise ValueError(f"direction must be one axis or one vector, not {direction!r}")
    return direction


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
    needed = target.physics if target else NAMES[objective].physics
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


def _asks_for_cell(function: Callable[..., Tensor], matrices: int) -> bool:
    """Whether it has a parameter ``cell`` that has no default, and is not one of the matrices."""
    try:
        signature = inspect.signature(function)
        bound = signature.bind_partial(*[None] * matrices).arguments
    except (TypeError, ValueError):
        return False
    found = signature.parameters.get("cell")
    named = found and found.kind in (found.POSITIONAL_OR_KEYWORD, found.KEYWORD_ONLY)
    return bool(found and named and found.default is found.empty and "cell" not in bound)


def _needs_step(function: Callable[..., Tensor], matrices: int, with_cell: bool) -> bool:
    """Whether a function cannot be called without the step."""
    try:
        inspect.signature(function).bind(*[None] * matrices, **dict.fromkeys(["cell"] * with_cell))
    except (TypeError, ValueError) as error:
        return isinstance(error, TypeError)  # a builtin without a signature gives ValueError
    return False
