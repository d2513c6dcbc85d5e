"""Between the user's phases and the solver: their checks, the effective matrix and its gradient."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._backend import brick
from .._core.arrays import Array
from .._core.voigt import VOIGT_INDEX
from .._solver.cell import Solution
from .._solver.heating import Heating
from .._solver.medium import combine, mixture_of
from .._solver.options import Solver
from .._solver.symmetry import orbits
from .._solver.symmetry.patterns import symmetric_part

#: The constants of a heated phase are those of its law, and then its thermal stress in Voigt order.
_HEATED = (brick.ISOTROPIC + 6, 21 + 6)


class Phases:
    """The materials of one solve. ``phased`` says whether a field has a dimension for them."""

    def __init__(self, constants: Tensor, phased: bool) -> None:
        rows, self.phased = constants.tolist(), phased
        self.heated = len(rows[0]) in _HEATED
        self.table = tuple(tuple(row[:-6] if self.heated else row) for row in rows)
        self.mixture = mixture_of(self.table)
        #: ``[phase, 6]``: C alpha.
        self.stress = np.array(rows)[:, -6:] if self.heated else np.zeros((len(rows), 6))
        if not np.isfinite(self.stress).all():
            raise ValueError("the coefficients of thermal expansion must be finite")

    @functools.cached_property
    def matrices(self) -> Array:
        return brick.matrices(np.array(self.table))

    @functools.cached_property
    def expansion(self) -> Array:
        """``[phase, 6]``: alpha, with engineering shear."""
        return np.asarray((np.linalg.pinv(self.matrices) @ self.stress[:, :, None])[:, :, 0])

    @property
    def expansion_unit(self) -> float:
        return float(np.abs(self.expansion).max()) or 1.0

    def heating(self, weights: Tensor) -> Heating | None:
        """The thermal load, in the solver's units."""
        if not self.heated:
            return None
        stress = self.stress / (self.mixture.unit * self.expansion_unit)
        return Heating(weights, stress, (stress * self.expansion).sum(1) / self.expansion_unit)

    def batch_of(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The batch dimensions of a field of this shape."""
        if self.phased and (len(shape) < 4 or shape[-4] != len(self.table)):
            raise ValueError(
                f"with a list of {len(self.table)} materials, scale must be "
                f"[..., {len(self.table)}, x, y, z], but its shape is {tuple(shape)}; stack one "
                "field for each, as in torch.stack([labels == label for label in ...])"
            )
        return tuple(shape[: -3 - self.phased])

    def weights_of(self, field: Tensor) -> Tensor:
        """``[cell, phase, x, y, z]``."""
        return field.detach().reshape(-1, len(self.table), *field.shape[-3:])

    def check(self, symmetry: str | None, dtype: torch.dtype, solver: Solver) -> None:
        """Raise unless the materials permit the symmetry and the solver's options."""
        scheme = (solver.smoother, solver.coarsening, solver.coarsest)
        if (self.mixture.medium.mixed or self.heated) and scheme != (
            "chebyshev",
            "average",
            "smooth",
        ):
            raise ValueError(
                "the paper's smoother, coarsening and coarsest solve serve the stiffness of one "
                "isotropic material only; leave those options of Solver at their defaults"
            )
        tolerance = 1e-10 if dtype == torch.float64 else 1e-6
        if symmetry is not None and len(self.table[0]) != brick.ISOTROPIC:
            name = "conductivity" if self.mixture.medium.conducts else "stiffness"
            _check_symmetry(self.matrices, symmetry, tolerance, name)
        if symmetry is not None and self.heated:
            tensors = self.stress[:, VOIGT_INDEX]
            _check_symmetry(tensors, symmetry, tolerance, "thermal expansion")


def _check_symmetry(matrices: Array, symmetry: str, tolerance: float, name: str) -> None:
    def broken(symmetry: str) -> Array:
        gaps = np.abs(matrices - symmetric_part(matrices, symmetry)).max((1, 2))
        return np.asarray(gaps > tolerance * np.abs(matrices).max((1, 2)))

    if (phases := broken(symmetry)).any():
        needed = "alike along x, y and z, and " * orbits.is_cubic(symmetry)
        remedy = "None" if broken("reflect3").any() else "'reflect3' or None"
        raise ValueError(
            f"the {name} of material {phases.argmax()} does not have the promised symmetry "
            f"{symmetry!r}: it must be {needed}aligned with the axes; pass symmetry={remedy}"
        )


class Effective:
    """The effective matrix of each cell. It keeps none of the solution's fields."""

    def __init__(self, phases: Phases, solution: Solution) -> None:
        self.phases, self.plan = phases, solution.plan
        with np.errstate(over="ignore"):
            self.value: Array = solution.stiffness * phases.mixture.unit

    def gradient(
        self, which: int, weights: Tensor, field: Tensor, constants: Tensor,
        inverse_diagonal: Tensor, u: Tensor,
    ) -> Tensor:  # fmt: skip
        """A :data:`function.Gradient`."""
        factors = self._shared(weights.detach().cpu().double()).numpy().reshape(self.value.shape)
        saved = inverse_diagonal.view(-1, *inverse_diagonal.shape[-3:]), u.view(-1, *u.shape[-5:])
        with torch.autocast(field.device.type, enabled=False):
            if which == 0:
                return self.by_weights(factors, *saved).reshape(field.shape)
            slopes = self.by_constants(factors, self.phases.weights_of(field), *saved)
        return torch.from_numpy(slopes).view(*self.phases.batch_of(field.shape), *constants.shape)

    def _shared(self, factors: Tensor) -> Tensor:
        """Rank 0's gradient by the result, which the others' must equal but for rounding."""
        if self.plan.reduction.ranks.size == 1:
            return factors
        every = self.plan.reduction.ranks.stack(factors)
        if (every - every[0]).abs().max() > 1e-4 * every.abs().max():
            raise ValueError(
                "the ranks differentiate different functions of one sharded cell's result; call "
                "backward on the same loss on every rank"
            )
        return every[0]

    def by_weights(self, factors: Array, inverse_diagonal: Tensor, u: Tensor) -> Tensor:
        """``[cell, phase, x, y, z]``: the gradient of ``sum(factors * value)``."""
        mixture = self.phases.mixture
        slopes = self.plan.reduction.gradient(
            inverse_diagonal, u, mixture.unit * factors, self.plan.slab
        )
        slopes = slopes if mixture.medium.mixed else slopes[:, None]
        if len(mixture.shares) == 1:
            return slopes
        return torch.stack([combine(slopes, shares) for shares in mixture.shares], 1)

    def by_constants(
        self, factors: Array, weights: Tensor, inverse_diagonal: Tensor, u: Tensor
    ) -> Array:
        """``[cell, phase, constant]``: the same by the constants."""
        reduction = self.plan.reduction
        if reduction.whole:
            weights = orbits.reduce(weights, reduction.symmetry, reduction.whole_slabs)
        return reduction.constant_gradient(inverse_diagonal, u, factors, self.plan.slab, weights)
