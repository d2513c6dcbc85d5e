"""The settings of a design run as JSON holds them, by which two runs are told apart."""

from __future__ import annotations

import dataclasses
import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import arguments
from ..backend.ranks import Ranks
from ..solver.options import Solver
from .problem import Problem
from .recipes import Recipe

_KEPT_AS_GIVEN = ("volume", "symmetry", "keep_solid", "keep_void", "start", "seed", "periods")


def settings_of(
    problem: Problem, recipe: Recipe, objective: object, target: Tensor | None, isotropic: bool
) -> dict[str, Any]:
    """The arguments as JSON can hold them: a field by its digest, and a function by a word."""
    solver = problem.solver or Solver()
    own = {field.name: getattr(recipe, field.name) for field in dataclasses.fields(recipe)}
    settings = {
        "objective": objective if target is None else "target",
        "target": None if target is None else target.tolist(),
        "constraints": len(problem.goal.constraints) - bool(isotropic),
        "isotropic": bool(isotropic),
        "resolution": list(problem.shape),
        "young": problem.material.young,
        "poisson": problem.material.poisson,
        "conductivity": problem.conductivity,
        "physics": problem.goal.physics,
        "recipe": own.pop("name"),
        **own,
        **{name: getattr(problem, name) for name in _KEPT_AS_GIVEN},
        "tol": None if problem.tol is None else float(problem.tol),
        "solver": {name: plain(value) for name, value in dataclasses.asdict(solver).items()},
        "dtype": problem.dtype,
        "device": problem.device,
    }
    return {name: plain(value) for name, value in settings.items()}


def plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        array = arguments.as_tensor(value).detach().cpu().contiguous().numpy()
        digest = hashlib.sha256(array.data).hexdigest()[:16]
        return f"array {' x '.join(map(str, array.shape))}, sha256 {digest}"
    if isinstance(value, torch.dtype | torch.device):
        return str(value).removeprefix("torch.")
    if isinstance(value, np.generic):
        return value.item()
    return "function" if callable(value) else value


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[tuple[str, Any, Any]]:
    """Each of the first settings that makes the second another run, with both values."""
    return [
        (name, value, second.get(name))
        for name, value in first.items()
        if name != "device" and value != second.get(name)
    ]


def check_agreement(settings: dict[str, Any], ranks: Ranks) -> None:
    """Raise unless all ranks were asked for the same design."""
    first, *others = ranks.all_gather(settings)
    for rank, other in enumerate(others, 1):
        for name, ours, theirs in differences(first, other):
            raise ValueError(
                f"{name} is {ours!r} on rank 0 and {theirs!r} on rank {rank}; the ranks of a group "
                "design one cell, so give all the same arguments, or leave out group"
            )
