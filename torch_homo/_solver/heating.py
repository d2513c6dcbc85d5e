"""The load case of a uniform rise in temperature, in a cell whose mean strain is held at zero.

A phase that is kept from expanding has the stress -beta = -C alpha. The load is the divergence of
that, which plain torch code forms once a solve; the kernels see a load case without a strain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._backend.load_cases import HEATING
from .._core.arrays import Array, upload, wide_device
from .._core.boundaries import vector_shape
from .._core.voigt import VOIGT_PAIRS
from .medium import combine
from .stopping import Scales
from .symmetry.orbits import has_mirrors
from .symmetry.reduction import Reduction


@dataclass(frozen=True)
class Heating:
    """``weights`` are ``[cell, phase, x, y, z]``; the rest is for a unit weight of each phase."""

    weights: Tensor
    stress: Array  # [phase, 6]: beta
    energy: Array  # [phase]: beta . alpha


class HeatLoad:
    """The load f of a group of cells, in ``dtype``."""

    def __init__(
        self, heating: Heating, group: slice, reduction: Reduction, dtype: torch.dtype
    ) -> None:
        part, ranks = reduction.part, reduction.ranks
        grid, weights = part.stored, heating.weights[group].to(dtype)
        self.reduction, brick = reduction, math.prod(grid.edges)
        self.f = weights.new_zeros(len(weights), 1, *vector_shape(grid.shape, grid.boundary))
        for voigt in np.flatnonzero(heating.stress.any(0)):
            stress, (i, j) = combine(weights, heating.stress[:, voigt]), VOIGT_PAIRS[voigt]
            for component, axis in {(i, j), (j, i)}:
                self.f[:, 0, :, :, component].add_(
                    stencil.to_nodes(stress, axis, grid.boundary),
                    alpha=brick / (4 * grid.edges[axis]),
                )
        stencil.hold_mirrors(self.f, grid.boundary, [HEATING])
        part.clear_ghosts(self.f)
        weights = part.own_elements(weights)
        rows = stencil.weighted_rows(weights, part.own.boundary).to(wide_device(weights.device))
        mass = brick * ranks.sum(rows.cpu().double().sum((2, 3))).numpy()
        lengths = ranks.stack(torch.linalg.vector_norm(weights, dim=(2, 3, 4)))
        norms = np.hypot.reduce(lengths.cpu().double().numpy())
        self._mean_stress = mass @ heating.stress
        # The energy is a difference here. An offset keeps its rounding from passing for a stall.
        self._energy = mass @ heating.energy * (1 + 1e4 * torch.finfo(dtype).eps)
        self._force = (norms @ np.abs(heating.stress).max(1) * brick / min(grid.edges)) ** 2

    def set_scales(self, scales: Scales, slot: int) -> None:
        """Fill in this load case's magnitudes."""
        share = scales.floor[:, 0] / scales.voigt[:, 0].clip(1e-300)
        scales.voigt[:, slot], scales.force[:, slot] = self._energy, self._force
        scales.floor[:, slot] = share * self._energy

    def add(self, u: Tensor | None, residual: Tensor, sums: Tensor, slot: int) -> None:
        """Turn what the op ``force`` gave for this slot into the true residual and energy."""
        r = residual[:, slot].add_(self.f[:, 0])
        sums[:, slot, 0] = self._dot(r, r)
        sums[:, slot, 1] += upload(self._energy, r.device)
        if u is not None:
            sums[:, slot, 1] -= 2 * self._dot(self.f[:, 0], u[:, slot])

    def couple(self, energies: Array, u: Tensor) -> None:
        """Turn the mutual energies with this case into beta, whose error is then quadratic."""
        reduction, f = self.reduction, self.f[:, 0].to(u.device)
        coupled = 1 if reduction.cubic else 3 if has_mirrors(reduction.symmetry) else 6
        beta = np.zeros((len(u), 6))
        for case in range(coupled):
            beta[:, case] = self._mean_stress[:, case] + self._dot(f, u[:, case]).cpu().numpy()
        if reduction.cubic:
            beta[:, 1:3] = beta[:, :1]
        beta = beta / reduction.grid.volume - energies[:, HEATING, :6]
        energies[:, HEATING, :6] = energies[:, :6, HEATING] = beta

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        rows = (a * b).sum(-1).to(wide_device(a.device))
        return self.reduction.ranks.sum(rows.double().sum((1, 2, 3)))
