"""What the solver's voxels are made of, and how the user's phases become that."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import Ops, brick, ops_for
from .._core.arrays import Array

_ELEMENT_OPS = ("force", "product", "smooth", "restrict_residual", "stiffness", "sensitivity")


@dataclass(frozen=True)
class Medium:
    """A voxel's constants are the sum of its fields times the rows of ``table``.

    ``brick.matrices`` says what a row means. One isotropic row has the kernels of one material, and
    its scales ``[cell, x, y, z]`` have no dimension for the field.
    """

    table: tuple[tuple[float, ...], ...]

    @functools.cached_property
    def matrices(self) -> Array:
        """``[field, 6, 6]``, or ``[field, 3, 3]`` in conduction."""
        return brick.matrices(np.array(self.table))

    @property
    def mixed(self) -> bool:
        return len(self.table) > 1 or len(self.table[0]) != brick.ISOTROPIC

    @property
    def conducts(self) -> bool:
        return len(self.table[0]) == brick.CONDUCTING

    @property
    def parts(self) -> int:
        """The systems in one vector field."""
        return 3 if self.conducts else 1

    @functools.cached_property
    def anisotropy(self) -> float:
        """The widest spread of a row's moduli, relative to those of its isotropic mean."""
        matrices = self.matrices
        if len(self.table[0]) == brick.ISOTROPIC:
            return 1.0
        if not self.conducts:
            bulk = matrices[:, :3, :3].mean((1, 2))
            shear = (matrices.diagonal(0, 1, 2) @ [1, 1, 1, 2, 2, 2] - 3 * bulk) / 10
            means = brick.matrices(np.stack([bulk - 2 * shear / 3, shear], 1))
            matrices = np.asarray(np.linalg.solve(means, matrices), float)
        values = np.abs(np.linalg.eigvals(matrices))
        return float((values.max(1) / values.min(1)).max())

    def by_constant(self) -> Medium:
        """The medium that has a field for each constant of this law."""
        return Medium(tuple(map(tuple, np.eye(len(self.table[0])).tolist())))

    def scale_shape(self, cells: int, shape: Sequence[int]) -> tuple[int, ...]:
        return (cells, len(self.table), *shape) if self.mixed else (cells, *shape)

    def element(self, edges: Sequence[float], like: Tensor) -> tuple[Any, ...]:
        """The last arguments of this medium's ops."""
        if not self.mixed:
            return ([*self.table[0], *edges],)
        table = torch.tensor(self.table, dtype=like.dtype, device="cpu")
        return table.to(like.device, non_blocking=True), edges

    def ops(self, device: torch.device) -> Ops:
        """The ops for this medium, under the names that they have for one material."""
        ops = ops_for(device)
        if not self.mixed:
            return ops
        names = {name: name for name in ("prolong", "diagonal", "coarsen")}
        names |= {name: f"phase_{name}" for name in _ELEMENT_OPS}
        names |= {name: name + "_components" * self.conducts for name in ("advance", "redirect")}
        return Ops(**{name: getattr(ops, own) for name, own in names.items()})


@dataclass(frozen=True, eq=False)
class Mixture:
    """Phase p is ``unit`` times the sum of ``shares[p, f]`` times row f of the medium."""

    medium: Medium
    shares: Array  # [phase, field], none negative
    sizes: Array  # [phase]: the largest Young's modulus or conductivity, over `unit`
    unit: float


@functools.lru_cache(maxsize=16)
def mixture_of(phases: tuple[tuple[float, ...], ...]) -> Mixture:
    """The fewest fields for these constants, or ValueError. A phase of zeros is void.

    Phases that differ by a factor share a field. Isotropic ones need at most two: each lies between
    those of the least and the greatest Poisson's ratio.
    """
    constants = np.array(phases)
    solid = np.flatnonzero(constants.any(1))
    if not len(solid):
        raise ValueError("every material is void; at least one must be stiff, or conduct")
    sizes = np.zeros(len(phases))
    sizes[solid] = [_size(constants[p], p) for p in solid.tolist()]
    rows = constants[solid] / sizes[solid, None]
    _, first, field = np.unique(rows.round(12), axis=0, return_index=True, return_inverse=True)
    table, parts = rows[first], np.eye(len(first))[field.ravel()]
    if len(table) > 2 and rows.shape[1] == brick.ISOTROPIC:
        ratios = rows[:, 0] / rows[:, 1]
        table = rows[[ratios.argmin(), ratios.argmax()]]
        between = (ratios - ratios.min()) / (ratios.max() - ratios.min())
        parts = np.stack([1 - between, between], 1) * rows[:, 1:] / table[:, 1]
    unit, shares = float(sizes.max()), np.zeros((len(phases), len(table)))
    shares[solid] = parts * (sizes[solid, None] / unit)
    return Mixture(Medium(tuple(map(tuple, table.tolist()))), shares, sizes / unit, unit)


def _size(constants: Array, phase: int) -> float:
    matrix = brick.matrices(constants[None])[0] if np.isfinite(constants).all() else None
    if matrix is None or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(
            f"the constants of material {phase} are not finite and positive definite; keep those "
            "that you fit in range, for example by fitting a modulus's logarithm"
        )
    return float(1 / np.linalg.inv(matrix).diagonal()[:3].min())


def combine(fields: Tensor, factors: Sequence[float] | Array) -> Tensor:
    """``[cell, ...]``: the sum of the fields ``[cell, field, ...]`` times their factors."""
    total = fields[:, 0] * float(factors[0])
    for index in (np.flatnonzero(factors[1:]) + 1).tolist():
        total.add_(fields[:, index], alpha=float(factors[index]))
    return total
