"""What the solver's voxels are made of, and how the user's phases are expressed in that."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backend import Ops, ops_for
from .._backend.laws import LAME, Law
from .._core.arrays import Array

#: The constants of some materials, ``[row][constant]``, as tuples so that they can be hashed.
Table = tuple[tuple[float, ...], ...]

_ELEMENT_OPS = "force product smooth v_cycle restrict_residual stiffness sensitivity"


@dataclass(frozen=True)
class Medium:
    """A voxel's constants under ``law`` are the sum of its *fields* times the rows of ``table``."""

    law: Law
    table: Table

    @functools.cached_property
    def matrices(self) -> Array:
        """The stiffness or conductivity matrix of each row."""
        return self.law.matrices(np.array(self.table))

    @functools.cached_property
    def anisotropy(self) -> float:
        return self.law.anisotropy(self.matrices)

    @property
    def mixed(self) -> bool:
        """False for one isotropic solid, which has faster kernels and no field dimension."""
        return len(self.table) > 1 or self.law is not LAME

    def by_constant(self) -> Medium:
        """The medium that has one field for each constant of this law."""
        return Medium(self.law, as_table(np.eye(len(self.table[0]))))

    def scale_shape(self, cells: int, shape: Sequence[int]) -> tuple[int, ...]:
        return (cells, len(self.table), *shape) if self.mixed else (cells, *shape)

    def element(self, edges: Sequence[float], like: Tensor) -> tuple[Any, ...]:
        """The last arguments of this medium's ops, for bricks with these edges."""
        if not self.mixed:
            return ([*self.table[0], *edges],)
        table = torch.tensor(self.table, dtype=like.dtype, device="cpu")
        return self.law.code, table.to(like.device, non_blocking=True), edges

    def ops(self, device: torch.device) -> Ops:
        """The ops for this medium, under the names that they have for one isotropic solid."""
        ops = ops_for(device)
        if not self.mixed:
            return ops
        names = {name: name for name in ("prolong", "diagonal", "coarsen")}
        names |= {name: f"phase_{name}" for name in _ELEMENT_OPS.split()}
        names |= {name: name + self.law.update_suffix for name in ("advance", "redirect")}
        return Ops(**{name: getattr(ops, own) for name, own in names.items()})


@dataclass(frozen=True, eq=False)
class Mixture:
    """Phase p is ``unit`` times the sum of ``shares[p, f]`` times row f of the medium's table."""

    medium: Medium
    shares: Array  # [phase, field], none negative
    sizes: Array  # [phase]: the largest Young's modulus or conductivity, divided by `unit`
    unit: float


def as_table(rows: Array | Tensor) -> Table:
    return tuple(map(tuple, rows.tolist()))


@functools.lru_cache(maxsize=16)
def mixture_of(law: Law, phases: Table) -> Mixture:
    """Express the phases in as few fields as possible, or raise ValueError. A row of zeros is void.

    Phases that differ only by a factor share a field. Isotropic solids need at most two fields:
    each is a positive sum of those with the least and the greatest Poisson's ratio.
    """
    constants = np.array(phases)
    solid = np.flatnonzero(constants.any(1))
    if not len(solid):
        raise ValueError("every material is void; at least one must be stiff, or conduct")
    sizes = np.zeros(len(phases))
    sizes[solid] = [_largest_modulus(law, constants[p], p) for p in solid.tolist()]
    rows = constants[solid] / sizes[solid, None]
    _, first, field = np.unique(rows.round(12), axis=0, return_index=True, return_inverse=True)
    table, parts = rows[first], np.eye(len(first))[field.ravel()]
    if len(table) > 2 and law is LAME:
        ratios = rows[:, 0] / rows[:, 1]
        table = rows[[ratios.argmin(), ratios.argmax()]]
        between = (ratios - ratios.min()) / (ratios.max() - ratios.min())
        parts = np.stack([1 - between, between], 1) * rows[:, 1:] / table[:, 1]
    unit, shares = float(sizes.max()), np.zeros((len(phases), len(table)))
    shares[solid] = parts * (sizes[solid, None] / unit)
    return Mixture(Medium(law, as_table(table)), shares, sizes / unit, unit)


def _largest_modulus(law: Law, constants: Array, phase: int) -> float:
    matrix = law.matrices(constants[None])[0] if np.isfinite(constants).all() else None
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
