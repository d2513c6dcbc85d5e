"""The few fields of weights that stand for any number of labels.

The solver takes a list of materials and a field of weights for each. One field for each label would
be too many for a polycrystal, so each label's material is written as a weighted sum of a few
*basis* materials. Isotropic labels need one in conduction, two in elasticity and four in expansion.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import memory
from ..io.volume import Array
from ..materials import Constants, Isotropic
from ..physics._phases import Phases
from ..physics._physics import Physics
from .phases import CONSTANTS, DEFAULTS, Phase


def has_symmetry(phase: Phase, physics: type[Physics], symmetry: str, dtype: torch.dtype) -> bool:
    """Whether the constants that the physics needs of a phase have the symmetry."""
    values = [getattr(phase, name) for name in physics.needs]
    if all(isinstance(each, Isotropic | float | None) for each in values):
        return True
    phases = physics.phases(physics.constants(*([each] for each in values)))
    try:
        phases.check_symmetry(symmetry, dtype)
    except ValueError:
        return False
    return True


def basis_of(phases: Collection[Phase], physics: type[Physics]) -> tuple[list[list[Any]], Array]:
    """The basis materials, and each phase's share of them as ``[phase, basis material]``.

    The materials are the arguments of ``physics.constants``: one list for each property. No
    share is negative.
    """
    main, *others = ([getattr(phase, name) for phase in phases] for name in physics.needs)
    if not any(main):  # the solver needs a material even if all weights are 0
        return [[DEFAULTS.get(name, 0.0)] for name in physics.needs], np.zeros((len(phases), 1))
    constants = CONSTANTS[physics.needs[0]]
    basis, shares = _by_kind(main, lambda values: _spanning(values, constants(values)))
    if not others:
        return [basis], shares
    # Each part of a phase's stiffness expands as the phase does, so the basis consists of pairs.
    coefficients, parts = _by_kind(others[0], _interpolating)
    i, j = np.nonzero(shares.T @ parts)
    return [[basis[n] for n in i], [coefficients[n] for n in j]], shares[:, i] * parts[:, j]


def yielding_phases(phases: Mapping[int, Phase], given: Any) -> tuple[list[Any], list[Any], Array]:
    """The distinct pairs of a material and a yield stress, as two lists, and each phase's shares.

    A stress is no sum of those in basis materials, so each pair needs a field of its own.
    """
    limits = dict.fromkeys(phases, None if isinstance(given, Mapping) else given)
    for key, value in given.items() if isinstance(given, Mapping) else ():
        spans = isinstance(key, range)
        named = [label for label in phases if label in (key if spans else [key])]
        if not any(phases[label].material for label in named):
            shown = "-".join(map(str, dict.fromkeys([*key[:1], *key[-1:]]))) if spans else repr(key)
            raise ValueError(f"yield_stress= names {shown}, which is no label of a solid here")
        limits |= dict.fromkeys(named, value)
    pairs = [(phase.material, limits[label]) for label, phase in phases.items()]
    if not (distinct := [pair for pair in dict.fromkeys(pairs) if pair[0]]):
        raise ValueError("every label is void, so the cell has no strength")
    shares = np.array([[pair == each for each in distinct] for pair in pairs], float)
    return [material for material, _ in distinct], [limit for _, limit in distinct], shares


def weights_of(labels: Array, known: Collection[int], shares: Array, dtype: torch.dtype) -> Tensor:
    """``[basis material, x, y, z]`` on the CPU. ``known`` labels the rows of ``shares``, rising."""
    weights = memory.empty((shares.shape[1], *labels.shape), dtype, memory.HOST)
    order, out = np.array(list(known), labels.dtype), weights.numpy()
    for x, plane in enumerate(labels):
        out[:, x] = shares.T[:, np.searchsorted(order, plane)]
    return weights


def _by_kind(
    values: Sequence[Any], reduce: Callable[[list[Any]], tuple[list[Any], Array]]
) -> tuple[list[Any], Array]:
    """A basis and shares for the values. Isotropic ones get their own, since it is so small."""
    basis, blocks = [], []
    for isotropic in (True, False):
        rows = [
            row
            for row, value in enumerate(values)
            if value is not None and isinstance(value, Isotropic | float) == isotropic
        ]
        if rows:
            distinct = {value: n for n, value in enumerate(dict.fromkeys(values[r] for r in rows))}
            found, shares = reduce(list(distinct))
            basis += found
            blocks.append(np.zeros((len(values), len(found))))
            blocks[-1][rows] = shares[[distinct[values[row]] for row in rows]]
    return basis, np.concatenate(blocks, 1)


def _spanning(values: list[Any], constants: Constants) -> tuple[list[Any], Array]:
    """For each field that the solver would use, the stiffest value that needs only that field."""
    shares = Phases(constants).mixture.shares
    pure = shares * (np.count_nonzero(shares, axis=1) == 1)[:, None]
    return [values[row] for row in pure.argmax(0)], shares / pure.max(0)


def _interpolating(values: list[Any]) -> tuple[list[Any], Array]:
    """A basis whose shares sum to 1: the least and the greatest number, or each tensor itself."""
    if len(values) < 3 or not isinstance(values[0], float):
        return values, np.eye(len(values))
    low, high = min(values), max(values)
    upper = (np.array(values) - low) / (high - low)
    return [low, high], np.stack([1 - upper, upper], 1)
