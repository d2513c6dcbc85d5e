"""What the modules of every physics share: the settings, the checks, the solve and its gradient."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from .. import materials
from .._core import arguments
from .._core.arguments import Field
from .._core.arrays import Array
from .._distributed import dtensor
from .._distributed.ranks import ALONE, Ranks
from .._distributed.slabs import Slabs
from .._solver.cell import CellSolver, Solution
from .._solver.multigrid.hierarchy import check_scheme
from .._solver.options import Solver
from .._solver.report import Report
from .._solver.stopping import Goal
from .._solver.symmetry import orbits
from .._solver.symmetry.reduction import ALL_CASES, Reduction
from ._autograd import solved
from ._effective import Effective, Phases

#: Every module by its key, and every class by its name: this is how a compiled graph finds them.
MODULES: weakref.WeakValueDictionary[int, CellModule] = weakref.WeakValueDictionary()
KINDS: dict[str, type[CellModule]] = {}

_keys = itertools.count()
_OPTIONS = tuple(option.name for option in dataclasses.fields(Solver))


class CellModule(torch.nn.Module):
    """Solves cell after cell, keeping its workspace and starting from its last solution."""

    #: The attributes that describe the materials, and what turns them into ``[phase, constant]``.
    _described_by: ClassVar[tuple[str, ...]] = ("material",)
    _constants_of: ClassVar[Callable[..., Tensor]]
    _effective: ClassVar[type[Effective]] = Effective
    _result_shape: ClassVar[tuple[int, int]] = (6, 6)
    #: The default accuracy in float32 and in float64.
    _accuracies: ClassVar[tuple[float, float]] = (1e-4, 1e-8)
    _kind: ClassVar[str]
    _loads: tuple[int, ...] = ALL_CASES
    _whole = True
    #: How the planes of a plain tensor are dealt, if it is one rank's slab.
    _cut: Slabs | None = None
    material: Any

    def __init_subclass__(cls) -> None:
        cls._kind = f"{cls.__module__}.{cls.__qualname__}"
        KINDS[cls._kind] = cls

    def __init__(
        self,
        symmetry: str | None,
        cell_size: float | Sequence[float] | None,
        tol: float | None,
        solver: Solver | None,
        **described: Any,
    ) -> None:
        super().__init__()
        self.symmetry, self.cell_size = symmetry, cell_size
        self.tol, self.solver = tol, Solver() if solver is None else solver
        for name, value in described.items():
            setattr(self, name, value)
        self._check_settings()
        if described:
            self._constants()
        self.report: Report | None = None
        self._set_up()

    @classmethod
    def _bare(cls, *settings: Any) -> Self:
        """A module without materials, for a caller that has their constants."""
        module = cls.__new__(cls)
        CellModule.__init__(module, *settings)
        return module

    def _set_up(self) -> None:
        self._cells, number = CellSolver(), next(_keys)
        MODULES[number] = self
        with torch.inference_mode(False):  # a tensor, so that all modules share one compiled graph
            self._key = torch.tensor(number, device="cpu")

    def on_slabs(self, slabs: Slabs) -> Self:
        """From now on, take a plain tensor for this rank's slab. :meth:`Slabs.deal` gives those."""
        self._cut = slabs if slabs.cut else None
        return self

    def reset(self) -> None:
        """Free the workspace and forget the warm start."""
        self._cells.reset()

    def extra_repr(self) -> str:
        return f"{self.material}, symmetry={self.symmetry!r}, tol={self.tol}"

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a saved module has the settings, and a workspace of its own."""
        return {**super().__getstate__(), "_cells": None, "_key": None, "report": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_up()

    def __setattr__(self, name: str, value: Any) -> None:
        """A material's constants that are parameters become this module's."""
        super().__setattr__(name, value)
        if name in self._described_by:
            for stale in [key for key in self._parameters if key.startswith(f"{name}_")]:
                delattr(self, stale)
            for key, parameter in materials.parameters_in(value, name):
                self.register_parameter(key, parameter)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Moving or casting the module frees a workspace that it leaves behind."""
        if (plan := self._cells.plan) is not None:
            moved = fn(torch.empty(0, dtype=plan.dtype, device=plan.device))
            if (moved.dtype, moved.device) != (plan.dtype, plan.device):
                self.reset()
        return super()._apply(fn, recurse)

    def _constants(self) -> tuple[Tensor, bool]:
        """``[phase, constant]``, and whether a field has a dimension for the phases."""
        described = [getattr(self, name) for name in self._described_by]
        if self._parameters:  # functional_call exchanges them here, and not in the materials
            described = [
                materials.with_parameters(value, name, self._parameters)
                for name, value in zip(self._described_by, described, strict=True)
            ]
        return self._constants_of(*described), materials.is_list(described[0])

    def _result(self, scale: Field) -> Tensor:
        constants, phased = self._constants()
        if not torch.compiler.is_compiling():
            return self._eager(scale, constants, phased)
        if self._cut or dtensor.is_sharded(scale):  # a graph holds no messages
            return torch.compiler.disable(self._eager)(scale, constants, phased)  # type: ignore[no-any-return]
        from . import _compile

        field = arguments.as_field(scale, "scale")
        return _compile.solved(field, constants, self._key, self._kind, phased)  # type: ignore[no-any-return]

    @classmethod
    def _once(cls, scale: Field, described: Sequence[Any], *settings: Any) -> Tensor:
        """The result from a cold start. The settings are the first arguments of ``__init__``."""
        constants, phased = cls._constants_of(*described), materials.is_list(described[0])
        if not torch.compiler.is_compiling():
            return cls._bare(*settings)._eager(scale, constants, phased)
        if dtensor.is_sharded(scale):
            return torch.compiler.disable(cls._once)(scale, described, *settings)  # type: ignore[no-any-return]
        from . import _compile

        field, solver = arguments.as_field(scale, "scale"), settings[-1]
        options = [] if solver is None else [(name, getattr(solver, name)) for name in _OPTIONS]
        return _compile.solved(field, constants, None, cls._kind, phased, *settings[:-1], options)  # type: ignore[no-any-return]

    def _eager(self, scale: Field, constants: Tensor, phased: bool) -> Tensor:
        slabs = self._cut
        if dtensor.is_sharded(scale):
            scale, slabs = dtensor.to_even_slab(scale, "scale")
        with _ranks(slabs).together():
            field = arguments.as_field(scale, "scale")
        return solved(functools.partial(self._solve, phased, slabs=slabs), field, constants)

    def _check_settings(self) -> None:
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be a Solver(...) or None, not {self.solver!r}")
        if self.tol is not None and arguments.positive(self.tol, "tol") >= 1:
            raise ValueError(f"tol is a relative residual and must be below 1, not {self.tol}")
        orbits.check_name(self.symmetry)
        arguments.voxel_edges(self.cell_size, (1, 1, 1))

    def _whole_shape(self, shape: Sequence[int], slabs: Slabs | None) -> tuple[int, ...]:
        if slabs and shape[0] != (own := Slabs.deal(slabs.planes, slabs.ranks).count):
            raise ValueError(f"this rank's slab must have {own} planes, not {shape[0]}")
        return (slabs.planes if slabs else shape[0], *shape[1:])

    def _plan(
        self, phases: Phases, shape: Sequence[int], like: Tensor, symmetry: str | None,
        slabs: Slabs | None, extra_bytes: int = 0,
    ) -> None:  # fmt: skip
        """Plan the solve of a field of ``shape``, before anything of its size is allocated."""
        ranks = _ranks(slabs)
        with ranks.together():
            self._check_settings()
            cells, grid = math.prod(phases.batch_of(shape)), self._whole_shape(shape[-3:], slabs)
            orbits.check_shape(symmetry, grid)
            phases.check(symmetry, like.dtype, self.solver)
            check_scheme(self.solver, ranks)
            edges = arguments.voxel_edges(self.cell_size, grid)
        ranks.agree(
            kind_of_solve=self._kind, shape=(*shape[:-3], *grid), dtype=like.dtype,
            device_type=like.device.type, symmetry=symmetry, voxel_edges=edges, solver=self.solver,
            materials=phases.table, thermal_stress=phases.stress.tolist(),
        )  # fmt: skip
        reduction = Reduction(
            symmetry, grid, edges, phases.mixture.medium, self._whole, self._loads, ranks
        )
        what = f"a field of shape {(*shape[:-3], *grid)}"
        self._cells.prepare(
            reduction, cells, like.dtype, like.device, self.solver, what, extra_bytes
        )

    def _goal(self, dtype: torch.dtype, wanted: bool) -> Goal:
        accuracy = self.solver.accuracy
        if accuracy is None and dtype == torch.float32:
            accuracy = self._accuracies[0]
        elif accuracy is None:  # the error of a gradient is the square root of that of C
            accuracy = 1e-14 if wanted else self._accuracies[1]
        tol = None if self.tol is None else float(self.tol)
        return Goal(tol, accuracy, self.solver.max_iterations)

    def _solve(
        self,
        phased: bool,
        field: Tensor,
        constants: Tensor,
        wanted: bool,
        slabs: Slabs | None = None,
    ) -> tuple[Any, ...]:
        """A :data:`function.Solve`, once it has ``phased``."""
        with _ranks(slabs).together():
            phases = Phases(constants, phased)
        solution, batch = self._solution(field, phases, wanted, slabs), phases.batch_of(field.shape)
        effective = self._effective(phases, solution)
        if not np.abs(effective.value).max() <= torch.finfo(field.dtype).max:
            raise ValueError(f"the result overflows {field.dtype}; use a larger unit, or float64")
        result = torch.from_numpy(effective.value).view(*batch, *self._result_shape)
        saved = (solution.inverse_diagonal, self._cells.lend(solution.u))
        return (
            result.to(field.dtype, copy=True).to(field.device, non_blocking=True),
            effective.gradient,
            *(each.view(*batch, *each.shape[1:]) for each in saved),
        )

    def _solution(
        self, field: Tensor, phases: Phases, wanted: bool, slabs: Slabs | None = None
    ) -> Solution:
        """Check the field, solve it and set the report."""
        symmetry, ranks = self.symmetry, _ranks(slabs)
        self._plan(phases, field.shape, field, symmetry, slabs)
        goal = self._goal(field.dtype, wanted)
        ranks.agree(tol=goal.tol, need_of_a_gradient=wanted)
        remedy = "it multiplies a material and cannot be negative, so clamp it at 0"
        with ranks.together():
            peaks = arguments.check_values(field, "scale", remedy, slabs.first if slabs else 0)
        peaks = ranks.max(torch.from_numpy(peaks)).numpy() if slabs else peaks
        weights, sizes = phases.weights_of(field), phases.mixture.sizes
        peak = (peaks.reshape(len(weights), -1) * sizes).max(1)
        run = functools.partial(self._run, phases, peak, goal, phases.batch_of(field.shape))
        if not self._whole or symmetry is None:
            return run(weights)
        cells = weights.flatten(0, 1)
        gaps = orbits.check_promise(cells, symmetry, peaks, "scale", slabs)
        mismatch, tolerance = gaps.reshape(len(weights), -1), goal.accuracy**0.5 / 100
        solution = run(orbits.reduce(weights, symmetry, slabs))
        # An asymmetry that is rounding beside the stiffest voxel may be real in a soft phase.
        softest = solution.stiffness.diagonal(0, 1, 2)[:, :6].min(1)
        doubtful = (mismatch @ sizes > max(goal.accuracy, 1e-8) * softest).any()
        if doubtful and not orbits.holds_voxelwise(cells, symmetry, tolerance, slabs):
            self._plan(phases, field.shape, field, None, slabs)
            solution = run(weights)
        return solution

    def _run(
        self, phases: Phases, peak: Array, goal: Goal, batch: Sequence[int], weights: Tensor
    ) -> Solution:
        self.__dict__["report"] = None  # a module's own way of setting is slow
        # A workspace made in inference mode could not be written to outside it.
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(weights.device.type, enabled=False),
        ):
            solution = self._cells.solve(
                weights, phases.mixture, peak, goal, phases.heating(weights)
            )
        report = solution.report
        self.__dict__["report"] = dataclasses.replace(
            report,
            steps=report.steps.reshape(*batch, -1),
            residuals=report.residuals.reshape(*batch, -1),
            errors=report.errors.reshape(*batch, -1),
        )
        return solution


def _ranks(slabs: Slabs | None) -> Ranks:
    return slabs.ranks if slabs else ALONE
