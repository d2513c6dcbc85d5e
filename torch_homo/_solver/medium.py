"""What the solver's voxels are made of, and how the user's phases are expressed in that.

A field is usually the amount of a material. Where materials are rotated from voxel to voxel,
further fields say how each voxel *deviates* from the unrotated ones. These have either sign, and
their rows of the table are no materials.
"""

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
#: Lambda and mu of what stands in for a unit excess bulk modulus. Measured best, and flat, within a
#: factor of 3, for rubbers with and without filler and for fluids in rock.
_SOLID_FOR_EXCESS = (0.15, 0.015)
#: A fluid's flow takes no energy, so CG need not find it. It converges like a solid whose moduli
#: differ from those of the comparison medium by this factor.
_FLUID_SPREAD = 500


@dataclass(frozen=True)
class Medium:
    """A voxel's constants under ``law`` are the sum of its *fields* times the rows of ``table``.

    The last ``deviations`` fields are deviations.
    """

    law: Law
    table: Table
    deviations: int = 0

    @functools.cached_property
    def matrices(self) -> Array:
        """The stiffness or conductivity matrix of each row."""
        return self.law.matrices(np.array(self.table))

    @functools.cached_property
    def anisotropy(self) -> float:
        return self.law.anisotropy(self.matrices)

    @functools.cached_property
    def materials(self) -> Array:
        """The rows that are materials."""
        return np.array(self.table[: len(self.table) - self.deviations])

    @functools.cached_property
    def comparison(self) -> Medium:
        """The medium that the preconditioner solves, with one field for each of the materials.

        Jacobi steps cannot smooth what is nearly incompressible, so a soft solid takes the place of
        an excess bulk modulus. Rotated materials become their isotropic means, which are far
        cheaper. CG makes up for the difference.
        """
        law, table = self.law, self.materials
        if self.deviations:
            law, table = law.isotropic_means(table)
        table, excess = law.split(table)
        if excess.any():
            table = table + np.outer(excess, law.isotropic(*_SOLID_FOR_EXCESS))
        return self if as_table(table) == self.table else Medium(law, as_table(table))

    def comparison_fields(self, scale: Tensor) -> Tensor:
        """The fields of :attr:`comparison`, from those of this medium."""
        if self.comparison.mixed:
            return scale[:, : -self.deviations].contiguous() if self.deviations else scale
        return scale[:, 0].contiguous() if self.mixed else scale

    @functools.cached_property
    def slowdown(self) -> float:
        """About how many CG steps do the work of one step on the comparison medium itself."""
        if self.comparison is self:
            return 1.0
        own = self.law.matrices(self.materials)
        ratios = np.linalg.eigvals(np.linalg.solve(self.comparison.matrices, own)).real
        ratios[np.linalg.matrix_rank(own) == 1] = np.linspace(1, _FLUID_SPREAD, own.shape[1])
        return float(np.sqrt(ratios.max(1) / ratios.min(1)).max())

    @property
    def mixed(self) -> bool:
        """False for one isotropic solid, which has faster kernels and no field dimension."""
        return len(self.table) > 1 or self.law is not LAME or self.table[0][1] == 0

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
def mixture_of(law: Law, phases: Table, deviations: int = 0) -> Mixture:
    """Express the phases in as few fields as possible, or raise ValueError. A row of zeros is void.

    Phases that differ only by a factor share a field. The last ``deviations`` rows get one each.
    """
    constants, count = np.array(phases), len(phases) - deviations
    solid = np.flatnonzero(constants[:count].any(1))
    if not len(solid):
        raise ValueError("every material is void; at least one must be stiff, or conduct")
    sizes = np.zeros(len(phases))
    sizes[solid] = [_largest_modulus(law, constants[p], p) for p in solid.tolist()]
    rows = constants[solid] / sizes[solid, None]
    _, first, field = np.unique(rows.round(12), axis=0, return_index=True, return_inverse=True)
    table, parts = rows[first], np.eye(len(first))[field.ravel()]
    if len(table) > 2 and law is LAME:
        table, mixes = _isotropic_basis(table)
        parts = parts @ mixes
    unit, shares = float(sizes.max()), np.zeros((len(phases), len(table) + deviations))
    shares[solid, : len(table)] = parts * (sizes[solid, None] / unit)
    shares[count:, len(table) :] = np.eye(deviations)
    table = np.concatenate([table, constants[count:] / unit])
    return Mixture(Medium(law, as_table(table), deviations), shares, sizes / unit, unit)


def _isotropic_basis(rows: Array) -> tuple[Array, Array]:
    """A few of these distinct isotropic materials, and ``[row, those]``: each row's share of them.

    Solids are positive sums of the two with the least and the greatest Poisson's ratio. Those with
    an excess bulk modulus need two of their own, and fluids one.
    """
    lam, mu, excess = rows.T
    kinds, basis, shares = (excess > 0).astype(int) + (mu == 0), [], []
    for kind in np.unique(kinds):
        own = np.flatnonzero(kinds == kind)
        ends, parts = own, np.eye(len(own))
        if len(own) > 2:
            ratios = (lam + excess)[own] / mu[own]
            ends = own[[ratios.argmin(), ratios.argmax()]]
            between = (ratios - ratios.min()) / (ratios.max() - ratios.min())
            parts = np.stack([1 - between, between], 1) * mu[own, None] / mu[ends]
        basis.append(rows[ends])
        shares.append(np.eye(len(rows))[:, own] @ parts)
    return np.concatenate(basis), np.concatenate(shares, 1)


def _largest_modulus(law: Law, constants: Array, phase: int) -> float:
    rest, excess = law.split(constants[None])
    if not rest.any() and 0 < excess[0] < np.inf:  # a fluid
        return float(excess[0])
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
