"""The stress by which a cell's strength is judged.

The stress in single voxels does not converge: each step of a staircase is a notch, however fine
the grid. So each voxel's mean square of the von Mises stress is averaged over the solid nearby.
Squares are averaged, and not stresses, because those of a thin member would cancel as it bends.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend.laws import LAME
from .._backend.linear_maps import correlate
from .._core.arrays import moved
from .._core.boundaries import PERIODIC, image
from .._solver.symmetry import orbits
from ..materials import matrices_of
from ._elements import Elements
from ._equilibrium import Equilibrium
from ._loading import LIKE, VON_MISES

#: The radius of the average, in voxels, is this times the fourth root of the resolution. It so
#: takes in ever more steps of the staircase, and still shrinks within the cell. The factor was
#: fitted to a spherical void.
_RADIUS = 0.87
#: The weight at which the square has faded to about a half. With more, designs rest on grey hinges.
_FADING = 0.1


class StressMeasure:
    """The square of the averaged von Mises stress over the yield stress, by phase and voxel.

    A grey voxel has the solid's stress at its strain. That fades out as it empties, or else an
    optimizer could never remove a voxel under strain.
    """

    def __init__(self, cell: Equilibrium, inverse_limits: Tensor) -> None:
        self._cell = cell
        law, table = cell.adjoint.phases.law, cell.table / cell.adjoint.phases.mixture.unit
        # The square of the von Mises stress is the energy of a fictitious material.
        stresses = torch.from_numpy(VON_MISES) @ matrices_of(law, table)
        form = stresses.mT @ stresses * inverse_limits.square()[:, None, None]
        rows, columns = ([0, 3], [1, 3]) if law is LAME else np.triu_indices(6)
        table = torch.nn.functional.pad(form[:, rows, columns], (0, 1))
        self._elements = Elements(law, table / cell.elements.voxel_volume, cell.elements.edges)
        taps = _taps(cell.shape, cell.elements.edges)
        self._taps = moved(taps.to(cell.weights.dtype), cell.weights.device)
        fading = (1 + _FADING) * cell.weights / (cell.weights + _FADING)
        self._relaxed = fading / self._summed(cell.weights).clamp(min=1e-12)

    def of(self, strains: Tensor, like: int) -> Tensor:
        """``[cell, phase, x, y, z]``, under one mean strain."""
        return self._averaged(self._cell.strained(strains, (like,)))

    def of_worst(self, strains: Tensor, exponent: float) -> Tensor:
        """The same under each voxel's own worst combination of six orthonormal loads."""
        loads = self._cell.strained(strains, LIKE).split(1, 1)
        signs, entries = LAME.parities(range(6)), {}
        for i, j in itertools.combinations_with_replacement(range(6), 2):
            other = None if i == j else loads[j]
            entries[i, j] = self._averaged(loads[i], other, signs[i] * signs[j]).flatten()
        # The largest eigenvalue is below the trace, and above each entry of the diagonal.
        diagonal = torch.stack([entries[i, i].detach() for i in range(6)]).view(6, len(strains), -1)
        least = diagonal.amax((0, 2))[:, None] * 1e-4 ** (2 / exponent)
        chosen = (diagonal.sum(0) >= least).flatten().nonzero()[:, 0]
        picked = {key: entry[chosen] for key, entry in entries.items()}
        rows = [picked[min(i, j), max(i, j)] for i in range(6) for j in range(6)]
        values = torch.linalg.eigvalsh(torch.stack(rows, 1).view(-1, 6, 6))[:, -1]
        return torch.zeros_like(entries[0, 0]).index_put((chosen,), values).view_as(self._relaxed)

    def peak(self, squares: Tensor, exponent: float, true_value: bool) -> Tensor:
        """``[cell]``: the largest, or the power mean over the solid."""
        dims, shares = (1, 2, 3, 4), self._cell.shares
        if exponent == math.inf:
            return squares.amax(dims)
        largest = squares.detach().amax(dims, keepdim=True)
        powers = (squares / largest.where(largest > 0, 1)).clamp(min=0) ** (exponent / 2)
        total, solid = ((each * shares).sum(dims) for each in (powers, self._cell.weights))
        mean = total.where(total > 0, 1) / solid.where(solid > 0, 1)
        return (mean / mean.detach() if true_value else mean) ** (2 / exponent) * largest.flatten()

    def _averaged(self, a: Tensor, b: Tensor | None = None, signs: Any = (1, 1, 1)) -> Tensor:
        squares = self._elements.by_phase(self._elements.energies(a, b))
        return self._summed(squares * self._cell.weights, signs) * self._relaxed

    def _summed(self, field: Tensor, signs: Any = (1, 1, 1)) -> Tensor:
        """The weighted sums around each voxel. A mirror with the sign -1 negates the field."""
        if not self._cell.octant:
            return correlate(field, self._taps, (PERIODIC,) * 3, periodic=True)
        shape, margins = field.shape[2:], [n // 2 for n in self._taps.shape]
        for dim, n, margin, sign in zip((2, 3, 4), self._cell.shape, margins, signs, strict=True):
            stored, kind = field.shape[dim], orbits.reduced_boundary("reflect3", [n])[0]
            before, after = (
                [
                    field.narrow(dim, image(i, stored, kind), 1) * (sign if i % n >= stored else 1)
                    for i in beyond
                ]
                for beyond in (range(-margin, 0), range(stored, stored + margin))
            )
            field = torch.cat([*before, field, *after], dim)
        x, y, z = (slice(margin, margin + n) for margin, n in zip(margins, shape, strict=True))
        return correlate(field, self._taps, (PERIODIC,) * 3, periodic=True)[..., x, y, z]


def _taps(shape: Sequence[int], edges: Sequence[float]) -> Tensor:
    """The weights of the average: a cone whose radius is in voxels of the mean size."""
    voxel = math.prod(edges) ** (1 / 3)
    radius = _RADIUS * voxel * (np.multiply(shape, edges).max() / voxel) ** 0.25
    reach = [math.ceil(radius / edge) - 1 for edge in edges]
    offsets = np.meshgrid(
        *(np.arange(-r, r + 1) * h for r, h in zip(reach, edges, strict=True)), indexing="ij"
    )
    return torch.from_numpy((1 - np.linalg.norm(offsets, axis=0) / radius).clip(0))
