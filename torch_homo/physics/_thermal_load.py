"""The load of a uniform rise in temperature, in a cell whose mean strain is held at zero.

A phase that is kept from expanding has the stress -beta, where beta = C alpha is its *thermal
stress*. The nodal forces are the divergence of that stress.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._backend.load_cases import APPLIED, UNIT_STRAINS
from .._core.arrays import Array
from .._core.boundaries import vector_shape
from .._core.voigt import VOIGT_PAIRS
from .._solver.loads import AppliedForces, Load
from .._solver.medium import combine
from .._solver.symmetry.reduction import Reduction


class ThermalLoad(Load):
    """The six unit strains, and the heating as a seventh load case.

    For a unit weight of each phase, ``stress`` is beta, ``[phase, 6]``, and ``energy`` is
    beta . alpha, ``[phase]``.
    """

    name = "heating"

    def __init__(self, stress: Array, energy: Array) -> None:
        super().__init__((*UNIT_STRAINS, APPLIED))
        self._stress, self._energy = stress, energy

    def forces(self, reduction: Reduction, group: slice, weights: Tensor) -> AppliedForces:
        domain, brick = reduction.domain, math.prod(reduction.edges)
        grid, stored = domain.stored, domain.with_ghosts(weights)
        f = weights.new_zeros(len(weights), 1, *vector_shape(grid.shape, grid.boundary))
        for voigt in np.flatnonzero(self._stress.any(0)):
            stress, (i, j) = combine(stored, self._stress[:, voigt]), VOIGT_PAIRS[voigt]
            for component, axis in {(i, j), (j, i)}:
                difference = stencil.to_nodes(stress, axis, grid.boundary)
                f[:, 0, :, :, component].add_(difference, alpha=brick / (4 * grid.edges[axis]))
        domain.clear_ghosts(stencil.hold_mirrors(f, grid.boundary, [APPLIED]))

        rows = stencil.weighted_rows(weights, domain.own.boundary)
        volumes = brick * domain.add_up(rows.cpu().double().sum((2, 3))).numpy()
        norms = domain.stack(torch.linalg.vector_norm(weights, dim=(2, 3, 4))).cpu().double()
        size = (
            np.hypot.reduce(norms.numpy()) @ np.abs(self._stress).max(1) * brick / min(grid.edges)
        )
        # The energy is a difference here. An offset keeps its rounding from looking like a stall.
        energy = volumes @ self._energy * (1 + 1e4 * torch.finfo(weights.dtype).eps)
        return AppliedForces(
            reduction, {APPLIED: f}, energy[:, None], size[:, None] ** 2, volumes @ self._stress
        )
