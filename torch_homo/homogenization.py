"""``homogenize`` and ``Homogenizer``: the effective stiffness of a periodic voxel cell."""

from __future__ import annotations

import dataclasses
import itertools
import math
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import arguments
from .arguments import Field
from .backend.brick import Array
from .function import solved
from .materials import Isotropic
from .solver import orbits
from .solver.cell import CellSolver, Solution
from .solver.options import Solver
from .solver.reduction import Reduction
from .solver.report import Report
from .solver.stopping import Goal

_UNIT_MATERIAL = Isotropic()
_OPTIONS = tuple(option.name for option in dataclasses.fields(Solver))
_NOT_NEGATIVE = "a voxel's stiffness cannot be negative, so clamp it at 0"

#: Every module by its key, which is how a compiled graph finds it.
MODULES: weakref.WeakValueDictionary[int, Homogenizer] = weakref.WeakValueDictionary()
_keys = itertools.count()


class Homogenizer(torch.nn.Module):
    """:func:`homogenize` as a module that keeps its workspace and starts from its last solution.

    Use one in a loop, where the field changes little from call to call. The arguments are those of
    :func:`homogenize`. :attr:`report` describes the last solve.
    """

    _whole = True

    def __init__(
        self,
        material: Isotropic = _UNIT_MATERIAL,
        *,
        symmetry: str | None = None,
        cell_size: float | Sequence[float] | None = None,
        tol: float | None = None,
        solver: Solver | None = None,
    ) -> None:
        super().__init__()
        self.material, self.symmetry, self.cell_size = material, symmetry, cell_size
        self.tol, self.solver = tol, Solver() if solver is None else solver
        self._check_settings()
        self.report: Report | None = None
        self._set_up()

    def _set_up(self) -> None:
        self._cells, number = CellSolver(), next(_keys)
        MODULES[number] = self
        with torch.inference_mode(False):  # a tensor, so that all modules share one compiled graph
            self._key = torch.tensor(number, device="cpu")

    def reset(self) -> None:
        """Free the workspace and forget the warm start."""
        self._cells.reset()

    def forward(self, scale: Field) -> Tensor:
        """C ``[..., 6, 6]`` of the cells ``scale``, ``[..., x, y, z]``."""
        if torch.compiler.is_compiling():
            from . import tracing

            return tracing.solved(arguments.as_field(scale, "scale"), self._key)  # type: ignore[no-any-return]
        if extra_bytes := arguments.conversion_bytes(scale, "scale"):
            self._plan(*arguments.describe(scale, "scale"), extra_bytes)
        return solved(self._solve, arguments.as_field(scale, "scale"))

    def _plan(
        self, shape: Sequence[int], dtype: torch.dtype, device: torch.device, extra_bytes: int = 0
    ) -> None:
        self._check_settings()
        if not self._whole:
            shape = (*shape[:-3], *self.shape)  # type: ignore[misc]
        orbits.check_shape(self.symmetry, shape[-3:])
        self._prepare(shape, dtype, device, self.symmetry, extra_bytes)

    def _solve(self, field: Tensor, wanted: bool) -> tuple[Any, ...]:
        """A :data:`function.Solve`."""
        self._plan(field.shape, field.dtype, field.device)
        peak = arguments.check_values(field, "scale", _NOT_NEGATIVE)
        values, goal = field.detach().reshape(-1, *field.shape[-3:]), self._goal(field, wanted)
        if not self._whole:
            return self._finish(field, self._run(values, peak, goal))
        mismatch = orbits.check_promise(values, self.symmetry, peak, "scale")
        solution = self._run(orbits.reduce(values, self.symmetry), peak, goal)
        # An asymmetry that is rounding beside the stiffest voxel may be real in a soft phase.
        softest = solution.stiffness.diagonal(0, 1, 2).min(1)
        doubtful = (mismatch > max(goal.accuracy, 1e-8) * softest).any()
        if doubtful and not orbits.holds_voxelwise(values, self.symmetry, goal.accuracy**0.5 / 100):
            self._prepare(field.shape, field.dtype, field.device, None)
            solution = self._run(values, peak, goal)
        return self._finish(field, solution)

    def extra_repr(self) -> str:
        return f"{self.material}, symmetry={self.symmetry!r}, tol={self.tol}"

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a saved module has the settings, and a workspace of its own."""
        return {**super().__getstate__(), "_cells": None, "_key": None, "report": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_up()

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Moving or casting the module frees a workspace that it leaves behind."""
        if (plan := self._cells.plan) is not None:
            moved = fn(torch.empty(0, dtype=plan.dtype, device=plan.device))
            if (moved.dtype, moved.device) != (plan.dtype, plan.device):
                self.reset()
        return super()._apply(fn, recurse)

    def _check_settings(self) -> None:
        if not isinstance(self.material, Isotropic):
            raise TypeError(f"material must be an Isotropic(young, poisson), not {self.material!r}")
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be a Solver(...) or None, not {self.solver!r}")
        if self.tol is not None and arguments.positive(self.tol, "tol") >= 1:
            raise ValueError(f"tol is a relative residual and must be below 1, not {self.tol}")
        orbits.check_name(self.symmetry)
        _voxel_edges(self.cell_size, (1, 1, 1))

    def _prepare(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        device: torch.device,
        symmetry: str | None,
        extra_bytes: int = 0,
    ) -> None:
        """Plan the solve of a field of ``shape``, before anything of its size is allocated."""
        lame = Isotropic(1.0, self.material.poisson).lame
        edges = _voxel_edges(self.cell_size, shape[-3:])
        reduction = Reduction(symmetry, tuple(shape[-3:]), edges, lame, self._whole)
        what = f"a field of shape {tuple(shape)}"
        self._cells.prepare(
            reduction, math.prod(shape[:-3]), dtype, device, self.solver, what, extra_bytes
        )

    def _goal(self, cells: Tensor, wanted: bool) -> Goal:
        accuracy = self.solver.accuracy
        if accuracy is None and cells.dtype == torch.float32:
            accuracy = 1e-4
        elif accuracy is None:  # the error of a gradient is the square root of that of C
            accuracy = 1e-14 if wanted else 1e-8
        return Goal(
            None if self.tol is None else float(self.tol), accuracy, self.solver.max_iterations
        )

    def _run(self, reduced: Tensor, peak: Array, goal: Goal) -> Solution:
        self.report = None
        # A workspace made in inference mode could not be written to outside it.
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(reduced.device.type, enabled=False),
        ):
            return self._cells.solve(reduced, peak, goal)

    def _finish(self, cells: Tensor, solution: Solution) -> tuple[Any, ...]:
        batch = cells.shape[:-3]
        report, young = solution.report, self.material.young
        self.report = dataclasses.replace(
            report,
            steps=report.steps.reshape(*batch, -1),
            residuals=report.residuals.reshape(*batch, -1),
            errors=report.errors.reshape(*batch, -1),
        )
        stiffness = young * torch.from_numpy(solution.stiffness)
        if not stiffness.abs().max() <= torch.finfo(cells.dtype).max:
            raise ValueError(
                f"C overflows {cells.dtype}; use a larger unit of stiffness, or float64"
            )
        stiffness = stiffness.view(*batch, 6, 6).to(cells.device, cells.dtype, True, copy=True)
        plan = solution.plan

        def gradient(weights: Tensor, field: Tensor, inverse_diagonal: Tensor, u: Tensor) -> Tensor:
            factors = young * weights.detach().cpu().double().reshape(-1, 6, 6).numpy()
            saved = (
                inverse_diagonal.view(-1, *inverse_diagonal.shape[-3:]),
                u.view(-1, *u.shape[-5:]),
            )
            with torch.autocast(field.device.type, enabled=False):
                return plan.reduction.gradient(*saved, factors, plan.slab).reshape(field.shape)

        saved = (solution.inverse_diagonal, self._cells.lend(solution.u))
        return stiffness, gradient, *(each.view(*batch, *each.shape[1:]) for each in saved)


class ReducedHomogenizer(Homogenizer):
    """For the design loop, which never forms the whole cell of ``shape`` voxels.

    It takes the reduced cell and trusts its symmetry. The gradient is that of a voxel of the whole
    cell, averaged over its orbit.
    """

    _whole = False

    def __init__(self, shape: Sequence[int], *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.shape = tuple(shape)

    def reserve(self, dtype: torch.dtype, device: torch.device, extra_bytes: int) -> None:
        """Plan the solves so that they leave ``extra_bytes`` free, or raise MemoryError."""
        self._prepare(self.shape, dtype, device, self.symmetry, extra_bytes)


def homogenize(
    scale: Field,
    material: Isotropic = _UNIT_MATERIAL,
    *,
    symmetry: str | None = None,
    cell_size: float | Sequence[float] | None = None,
    tol: float | None = None,
    solver: Solver | None = None,
) -> Tensor:
    """The effective stiffness of a periodic cell, differentiable in ``scale``.

    Args:
        scale: ``[..., x, y, z]``. Voxel e has the stiffness ``scale[e]`` times the material's, and
            0 is true void.
        material: the base material.
        symmetry: ``"reflect3"``, ``"reflect6"`` or ``"rotate3"``: a promise about the field, which
            is checked. It lowers the cost and changes neither the value nor the gradient.
        cell_size: the cell's edges ``(x, y, z)``, or one length for a cube. By default the voxels
            are cubes.
        tol: the relative residual ``|r| / |f|`` of each load case. By default the solve stops when
            each diagonal entry of C is right to about 1e-4 of itself (float32) or 1e-8 (float64).
        solver: options of the solver.

    Returns:
        C, ``[..., 6, 6]``, in the order xx, yy, zz, yz, xz, xy with engineering shear. It is on the
        device of ``scale``, and in float32 unless ``scale`` is float64.

    Raises:
        ConvergenceError: the solve missed its tolerance.
        MemoryError: the problem does not fit; nothing of its size has been allocated.
    """
    if torch.compiler.is_compiling():
        from . import tracing

        options = [] if solver is None else [(name, getattr(solver, name)) for name in _OPTIONS]
        settings = ((material.young, material.poisson), symmetry, cell_size, tol, options)
        return tracing.solved(arguments.as_field(scale, "scale"), None, *settings)  # type: ignore[no-any-return]
    cell = Homogenizer(material, symmetry=symmetry, cell_size=cell_size, tol=tol, solver=solver)
    return cell.forward(scale)


def _voxel_edges(
    cell_size: float | Sequence[float] | None, shape: Sequence[int]
) -> tuple[float, ...]:
    """A voxel's edges, with the shortest as 1: C does not depend on the unit of length."""
    if cell_size is None:
        return (1.0, 1.0, 1.0)
    given: Any = cell_size
    several = isinstance(given, Sequence) or (
        isinstance(given, np.ndarray | Tensor) and given.ndim > 0
    )
    sizes = list(given) if several else [given] * 3
    if len(sizes) != 3:
        raise ValueError(f"cell_size must be one length or three (x, y, z), not {cell_size!r}")
    edges = [
        arguments.positive(size, "cell_size") / n for size, n in zip(sizes, shape, strict=True)
    ]
    return tuple(1.0 if h / min(edges) < 1 + 1e-14 else h / min(edges) for h in edges)
