"""``yield_strength``: the mean stress at which the solid of a cell first yields."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import arguments, memory
from .._core.arguments import Field
from .._core.arrays import moved
from .._core.transforms import may_vary
from .._solver.options import Solver
from .._solver.symmetry import orbits
from ..materials import Constants, Isotropic, Materials, stiffness_constants
from ..properties._compliance import Compliance
from ._autograd import solved
from ._equilibrium import Equilibrium
from ._loading import LIKE, Loading, in_voigt_order, nonzero, refuse_sharded
from ._problem import CellProblem
from ._settings import Settings
from ._stress_measure import StressMeasure
from .elasticity import Elasticity

#: In float32 and float64. The error of a stress is the square root of that of an energy.
_ACCURACIES = (1e-4, 1e-12)
#: How many fields one stress takes, and the worst of all, for the memory check.
_FIELDS, _WORST_FIELDS = 24, 100
#: Stresses in Voigt order that are orthonormal as tensors.
_ORTHONORMAL = np.diag([1.0] * 3 + [0.5**0.5] * 3)


def yield_strength(
    scale: Field,
    stress: Loading | str,
    material: Materials = Isotropic(),
    *,
    yield_stress: Any = 1.0,
    symmetry: str | None = None,
    exponent: float = math.inf,
    cell_size: float | Sequence[float] | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
) -> Tensor:
    """The factor on a mean stress at which the solid first reaches its yield stress in von Mises.

    It is differentiable in ``scale``, ``stress``, ``yield_stress`` and the constants. Buckling is
    not considered.

    Args:
        scale: as in :func:`homogenize`, but at most 1. A grey voxel has the solid's stress at its
            strain, which fades out below a scale of about 0.1.
        stress: the cell's mean stress: six numbers in the order xx, yy, zz, yz, xz, xy, or a
            symmetric 3 x 3 tensor. Several, ``[..., 6]``, share one solve. ``"worst"`` is the
            weakest of all stresses whose tensor has the norm 1, as a unit pull has.
        yield_stress: that of the solid, or a list with one for each phase. None never yields.
        exponent: with a finite p of 2 or more, the stress's p-th power mean over the solid takes
            the place of its peak. That overrates the strength, but is smooth, as an optimizer
            needs.

    The other arguments, and the errors, are those of :func:`homogenize`.

    Returns:
        One factor for each cell and stress: the batch dimensions, and then those of the stresses.
        It is 0 if the cell cannot carry the stress.
    """
    refuse_sharded(scale, "yield_strength")
    settings = Settings(symmetry, cell_size, tol, solver)
    if torch.compiler.is_compiling():
        from .._core import compiled

        options = dict(zip(("symmetry", "cell_size", "tol", "solver"), settings, strict=False))
        return compiled.untraced(  # type: ignore[no-any-return]
            yield_strength, scale, stress, material, yield_stress=yield_stress, exponent=exponent,
            **options,
        )  # fmt: skip
    return yielding(scale, stress, material, yield_stress, settings, exponent).strength


def yielding(
    scale: Field, stress: Loading | str, material: Materials, yield_stress: Any, settings: Settings,
    exponent: float = math.inf,
) -> Yielding:  # fmt: skip
    """:func:`yield_strength`, with the stress in the cell."""
    constants, field = stiffness_constants(material), arguments.as_field(scale, "scale")
    criterion = Criterion(stress, yield_stress, exponent, len(constants.table))
    settings.check()
    accuracy = settings.options.accuracy or _ACCURACIES[field.dtype == torch.float64]
    settings = settings._replace(solver=dataclasses.replace(settings.options, accuracy=accuracy))
    solve = functools.partial(_solve, CellProblem(Elasticity, settings), constants, criterion)
    return criterion.of(field, constants.table, solved(solve, field, constants.table))


def _solve(
    problem: CellProblem, constants: Constants, criterion: Criterion, field: Tensor, *others: Any
) -> tuple[Any, ...]:
    """An :data:`_autograd.Solve` that checks what is to follow."""
    if 1.001 < (peak := field.max().item()) < math.inf:
        raise ValueError(
            f"scale reaches {peak:.4g}, but for a strength it is a share of solid, at most 1; "
            "put the stiffness into the material, and give each solid a phase of its own"
        )
    mirrors = orbits.has_mirrors(problem.settings.symmetry) and criterion.like is not None
    fields = _WORST_FIELDS if criterion.stresses is None else _FIELDS
    needed = fields * field.nbytes // (8 if mirrors else 1)
    memory.require(needed, field.device, f"the strength of {tuple(field.shape)} voxels")
    found = problem.forward(constants, field, *others)
    problem.solver.reset()
    return found


class Criterion:
    """The checked arguments of :func:`yield_strength` that do not concern the solve.

    Attributes:
        stresses: ``[..., 6]``, or None for the worst of all.
        like: if each stress has one parity under the mirrors, the component that has that.

    With ``true_value``, the result is that of the peak, and only its gradient that of the mean.
    """

    def __init__(
        self,
        stress: Loading | str,
        limits: Any,
        exponent: float,
        phases: int = 1,
        true_value: bool = False,
    ) -> None:
        self._true_value = true_value
        self.stresses: Tensor | None = None
        self.like: tuple[int, ...] | None = LIKE
        if not isinstance(stress, str):
            self.stresses = in_voigt_order(stress, "stress")
            like = _parities(self.stresses)
            self.like = None if may_vary(self.stresses) else like
        elif stress != "worst":
            raise ValueError(
                f"stress must be six numbers, a 3 x 3 array or 'worst', not {stress!r}"
            )
        self.exponent = math.inf if exponent == math.inf else arguments.real(exponent, "exponent")
        if self.exponent < 2:
            raise ValueError(f"exponent must be at least 2, not {exponent:g}; 8 to 16 are usual")
        self._inverse_limits = _inverse_limits(limits, phases)

    def of(self, field: Tensor, table: Tensor, solution: tuple[Any, ...]) -> Yielding:
        """``solution`` is what :meth:`CellProblem.solved` has made of ``field``."""
        C, derivatives, *saved = solution
        mirrored = orbits.has_mirrors(derivatives.adjoint.plan.reduction.symmetry)
        octant = mirrored and self.like is not None and not may_vary(table)
        cell = Equilibrium(derivatives.adjoint, field, table, (*saved,), octant)
        stresses = torch.from_numpy(_ORTHONORMAL) if self.stresses is None else self.stresses
        # Stresses and limits near 1, so that no square overflows.
        size, largest = (each.detach().abs().max() for each in (stresses, self._inverse_limits))
        strains, carried = self._strains(cell, C, stresses.reshape(-1, 6) / size)
        measure = StressMeasure(cell, self._inverse_limits / largest)

        def squares(load: int) -> Tensor:
            if self.stresses is None:
                return measure.of_worst(strains, self.exponent)
            return measure.of(strains[:, load, None], self.like[load] if self.like else 0)

        if self.stresses is None:
            carried = carried.all(1, keepdim=True)
        loads = map(squares, range(carried.shape[1]))
        peaks = torch.stack([measure.peak(x, self.exponent, self._true_value) for x in loads], 1)
        found = peaks.where(peaks > 0, 1).rsqrt() * (1 / (size * largest)).to(field.dtype)
        found = found.where(peaks > 0, math.inf).where(carried, 0)
        shape = () if self.stresses is None else self.stresses.shape[:-1]
        return Yielding(found.reshape((*cell.batch, *shape)), squares, cell.shape)

    def _strains(self, cell: Equilibrium, C: Tensor, stresses: Tensor) -> tuple[Tensor, Tensor]:
        """``[cell, load, 6]``: the strains under these stresses; and whether each is carried."""
        compliance = Compliance(C.reshape(-1, 1, 1, 6, 6) / cell.adjoint.phases.mixture.unit)
        identity = torch.eye(6, dtype=torch.float64, device="cpu")
        strains = compliance.strain(identity, stresses[:, None])
        carried = compliance.carries(stresses[:, None])
        if cell.octant:  # the other components are mere rounding
            alike = np.array(self.like)[:, None] == LIKE
            strains = strains * moved(torch.from_numpy(alike), C.device)
        strains, device = (strains * carried).to(cell.weights.dtype), cell.weights.device
        return moved(strains, device), moved(carried[:, :, 0], device)


class Yielding(NamedTuple):
    """The strengths of some cells, and the :class:`StressMeasure` under each of their loads."""

    strength: Tensor
    squares: Callable[[int], Tensor]
    shape: tuple[int, ...]

    def stress_at_yield(self, load: int) -> Tensor:
        """``[x, y, z]``: the first cell's stress when it yields, as a share of the yield stress."""
        squares = self.squares(load)[0].amax(0).clamp(min=0)
        return orbits.unfold((squares / squares.max().clamp(min=1e-30)).sqrt(), self.shape)


def _parities(stresses: Tensor) -> tuple[int, ...] | None:
    kinds = [{LIKE[i] for i in np.flatnonzero(row)} for row in nonzero(stresses)]
    if not all(kinds):
        raise ValueError("stress is zero, and has no strength; give the direction of the load")
    return tuple(each.pop() for each in kinds) if all(len(each) == 1 for each in kinds) else None


def _inverse_limits(limits: Any, phases: int) -> Tensor:
    """``[phase]``: one over each yield stress."""
    several = isinstance(limits, list | tuple) or getattr(limits, "ndim", 0) > 0
    if several and len(limits) != phases:
        raise ValueError(
            f"yield_stress must be one number, or one for each of the {phases} materials, "
            f"but it has {len(limits)}"
        )
    found = []
    for limit in limits if several else [limits] * phases:
        if limit is not None:
            value = limit.detach().item() if isinstance(limit, Tensor) else limit
            arguments.positive(value, "yield_stress")
        limit = math.inf if limit is None else limit
        found.append(1 / torch.as_tensor(limit, dtype=torch.float64, device="cpu"))
    if not any(found):
        raise ValueError("no material has a yield_stress; give at least one")
    return torch.stack(found)
