"""From the objective, constraints and target that a user states to one goal."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import objectives, targets
from ..objectives import Objective
from .evaluation import Constraint, Goal, Measure
from .response import PHYSICS, solved, split


def goal_of(
    objective: str | Objective,
    constraints: Constraint | Sequence[Constraint],
    target: Tensor | None,
    *,
    isotropic: bool,
    physics: str | None,
    symmetry: str | None,
    young: float,
    staged: bool,
) -> Goal:
    """The goal that :func:`optimize`'s arguments state. ``target`` has been checked."""
    physics = _physics(objective, target, physics)
    named = _named(constraints, len(PHYSICS[physics]))
    if isotropic:
        named["isotropy"] = lambda response, _: torch.cat(
            [targets.isotropy_constraint(matrix, symmetry) for matrix in solved(response)]
        )
    if target is not None:
        error = _of_size(len(target), lambda matrix: targets.target_error(matrix, target))
        guide = _of_size(len(target), targets.target_constraint(target, symmetry))
        return Goal(error, named, physics, target=guide)
    if callable(objective):
        return Goal(lambda response, step: objective(*solved(response), step), named, physics)
    function = objectives.resolve(objective, young, staged)
    return Goal(lambda response, step: function(*split(response), step), named, physics, True)


def _physics(objective: object, target: Tensor | None, physics: str | None) -> str:
    if physics not in (None, *PHYSICS):
        raise ValueError(f"physics must be one of {', '.join(PHYSICS)}, not {physics!r}")
    if target is not None and objective != "bulk":
        raise ValueError(
            "a target is an objective, so give one of the two; to have both, make "
            "target_error(C, target) - limit a constraint"
        )
    if callable(objective):
        return physics or "elasticity"
    if not isinstance(objective, str) or objective not in objectives.NAMES:
        raise ValueError(
            f"objective must be one of {', '.join(objectives.NAMES)}, or a function (C, step), "
            f"not {objective!r}"
        )
    needed = objectives.NAMES[objective]
    if target is not None and len(target) == 3:
        needed = "conduction"
    if physics not in (None, needed, "both"):
        what = f"the objective {objective!r}" if target is None else "this target"
        raise ValueError(f"{what} needs physics={needed!r}, not {physics!r}")
    return physics or needed


def _of_size(size: int, function: Callable[[Tensor], Tensor]) -> Measure:
    """A function of C, or of k, as one of the response."""
    return lambda response, _: function(solved(response)[0 if size == 6 else -1])


def _named(given: Constraint | Sequence[Constraint], matrices: int) -> dict[str, Measure]:
    listed: Any = [given] if callable(given) else given
    if not isinstance(listed, Sequence) or not all(map(callable, listed)):
        raise TypeError(
            f"constraints must be functions of C whose values are to be at most 0, not {given!r}"
        )
    return {f"constraints[{i}]": _measure(each, matrices) for i, each in enumerate(listed)}


def _measure(constraint: Constraint, matrices: int) -> Measure:
    """A constraint gets the step only if it cannot do without."""
    try:
        inspect.signature(constraint).bind(*[None] * matrices)
    except TypeError:
        return lambda response, step: constraint(*solved(response), step)
    except ValueError:  # a builtin with no signature
        pass
    return lambda response, _: constraint(*solved(response))
