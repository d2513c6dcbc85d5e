"""The settings of a design run as JSON holds them, by which two runs are told apart."""

from __future__ import annotations

import dataclasses
import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import arguments
from ..._solver.options import Solver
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


def differences(stored: dict[str, Any], now: dict[str, Any]) -> list[tuple[str, Any, Any]]:
    """Each stored setting that makes this another run, with both values."""
    return [
        (name, old, now.get(name)) for name, old in defining(stored).items() if old != now.get(name)
    ]


def defining(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that decide the design."""
    return {name: value for name, value in settings.items() if name != "device"}
