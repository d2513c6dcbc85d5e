"""What each label is made of, and the few fields of weights that stand for any number of labels."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import memory
from ..io.volume import Array
from ..materials import (
    Constants,
    Isotropic,
    Material,
    conductivity_constants,
    stiffness_constants,
)
from ..physics._phases import Phases
from ..physics._physics import BY_NAME

#: What each physics needs of a phase. These are also the names of the flags.
NEEDS = {
    "elasticity": ("material",),
    "conduction": ("conductivity",),
    "expansion": ("material", "expansion"),
}
#: A number, or the rows of a symmetric 3 x 3 tensor.
Coefficient = float | tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Phase:
    """None is void, or is not needed by the physics."""

    material: Material | None = None
    conductivity: Coefficient | None = None
    expansion: Coefficient | None = None

    @property
    def is_void(self) -> bool:
        return self.material is None and self.conductivity is None

    def entries(self) -> dict[str, Any]:
        """Its constants by name, for JSON."""
        found: dict[str, Any] = {"conductivity": self.conductivity, "expansion": self.expansion}
        if isinstance(self.material, Isotropic):
            found = {"young": self.material.young, "poisson": self.material.poisson, **found}
        elif self.material is not None:
            found = {"C": self.material.matrix().tolist(), **found}
        return {name: value for name, value in found.items() if value is not None}

    def __str__(self) -> str:
        symbols = {"young": "E", "poisson": "nu", "conductivity": "k", "expansion": "alpha"}
        words = [
            f"{symbols[name]} = {value:g}"
            if isinstance(value, float)
            else f"anisotropic {symbols.get(name, name)}"
            for name, value in self.entries().items()
        ]
        return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]])) or "void"

    def permits(self, symmetry: str, physics: str, dtype: torch.dtype) -> bool:
        """Whether its constants have the symmetry."""
        values = [getattr(self, name) for name in NEEDS[physics]]
        if values[0] is None or all(isinstance(each, Isotropic | float | None) for each in values):
            return True
        phases = BY_NAME[physics].phases(BY_NAME[physics].constants(*([each] for each in values)))
        try:
            phases.check_symmetry(symmetry, dtype)
        except ValueError:
            return False
        return True


@dataclass(frozen=True, eq=False)
class Basis:
    """A few materials, of which each label's is a weighted sum.

    Attributes:
        arguments: the first arguments of the physics's module: lists with an entry for each field.
        labels: in rising order.
        shares: ``[label, field]``, none negative.
    """

    arguments: tuple[list[Any], ...]
    labels: tuple[int, ...]
    shares: Array

    def weights(self, labels: Array, dtype: torch.dtype) -> Tensor:
        """``[field, x, y, z]`` on the CPU, for a field of labels or any part of one."""
        weights = memory.empty((self.shares.shape[1], *labels.shape), dtype, torch.device("cpu"))
        known, out = np.array(self.labels, labels.dtype), weights.numpy()
        for x, layer in enumerate(labels):
            out[:, x] = self.shares.T[:, np.searchsorted(known, layer)]
        return weights


def basis_of(phases: Mapping[int, Phase], physics: str) -> Basis:
    """Isotropic labels need one field in conduction, two in elasticity and four in expansion."""
    labels = tuple(sorted(phases))
    columns = [[getattr(phases[label], name) for label in labels] for name in NEEDS[physics]]
    if all(value is None for value in columns[0]):
        stand_ins = {"material": Isotropic(), "conductivity": 1.0, "expansion": 0.0}
        arguments = tuple([stand_ins[name]] for name in NEEDS[physics])
        return Basis(arguments, labels, np.zeros((len(labels), 1)))
    constants_of = conductivity_constants if physics == "conduction" else stiffness_constants
    members, shares = _by_kind(columns[0], lambda values: _spanning(values, constants_of))
    if physics != "expansion":
        return Basis((members,), labels, shares)
    # Each part of a label's stiffness expands as the label does.
    coefficients, parts = _by_kind(columns[1], _between)
    pairs = np.argwhere(shares.T @ parts > 0).T
    arguments = [members[i] for i in pairs[0]], [coefficients[j] for j in pairs[1]]
    return Basis(arguments, labels, shares[:, pairs[0]] * parts[:, pairs[1]])


def _by_kind(
    values: Sequence[Any], reduce: Callable[[list[Any]], tuple[list[Any], Array]]
) -> tuple[list[Any], Array]:
    """Members and ``[value, member]``. Isotropic values are reduced apart, as they need so few."""
    members, blocks = [], []
    for isotropic in (True, False):
        rows = [
            row
            for row, value in enumerate(values)
            if value is not None and isinstance(value, Isotropic | float) == isotropic
        ]
        if rows:
            distinct = {value: n for n, value in enumerate(dict.fromkeys(values[r] for r in rows))}
            found, shares = reduce(list(distinct))
            members += found
            blocks.append(np.zeros((len(values), len(found))))
            blocks[-1][rows] = shares[[distinct[values[row]] for row in rows]]
    return members, np.concatenate(blocks, 1)


def _spanning(values: list[Any], constants_of: Callable[..., Constants]) -> tuple[list[Any], Array]:
    """For each of the solver's fields, the stiffest of the values that are that field alone."""
    shares = Phases(constants_of(values)).mixture.shares
    pure = shares * (np.count_nonzero(shares, axis=1) == 1)[:, None]
    return [values[row] for row in pure.argmax(0)], shares / pure.max(0)


def _between(values: list[Any]) -> tuple[list[Any], Array]:
    """Shares that sum to 1: of the least and the greatest number, or of each tensor itself."""
    if len(values) < 3 or not isinstance(values[0], float):
        return values, np.eye(len(values))
    low, high = min(values), max(values)
    upper = (np.array(values) - low) / (high - low)
    return [low, high], np.stack([1 - upper, upper], 1)
