"""The design domain on one grid: from design variables to the densities that are solved.

A field is held in one of two layouts: as the reduced cell ``[x, y, z]``, or as one value for each
orbit, which is a set of voxels that the symmetry makes equal. ``cell.spread`` and ``cell.pick``
convert between the two. With several ranks each holds its own part, behind the same calls.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import memory
from ..._distributed.ranks import ALONE, Ranks
from ..._solver.symmetry import orbits
from ...geometry._slabs.orbits import orbits_on
from ...physics._reduced import ReducedCell
from ...physics._settings import Settings
from ..filters import Kernel, filter_density, filter_sensitivity, taps_of
from ..interpolation import project, voxel_budget
from ..optimizers.oc import MIN_DENSITY
from ..options import INTERPOLATIONS
from ..parametrizations import starts
from .cells import Source
from .drain import Drain
from .problem import Problem
from .response import PHYSICS_OF, Model
from .stages import Stage, Start

#: The projection thresholds of the nominal, the eroded and the dilated realization.
_ROBUST_THRESHOLDS = (0.5, 0.75, 0.25)
#: How many fields a step needs besides the solver's. The first two numbers count reduced cells for
#: each realization, without and with a projection. The third counts MMA's vectors over the orbits.
_PLAIN_FIELDS, _PROJECTED_FIELDS, _MMA_FIELDS = 7, 12, 24
#: And how many for a strength, whose scale and gradient cover the whole cell.
_CELL_FIELDS = 60


class PassiveRegions(NamedTuple):
    """The fraction of each voxel of the reduced cell that is kept solid, and that is free.

    The rest is kept void. Values between 0 and 1 occur on grids coarser than the final one.
    """

    solid: Tensor
    free: Tensor


class DesignDomain:
    """The orbits, passive regions and solvers of a problem on a grid of ``shape``.

    The constructor raises MemoryError if a step on this grid would not fit.

    Attributes:
        cell: the orbits of the grid.
        model: the solvers, which take the realizations as a batch.
        passive: the passive regions, if there are any.
        kept_solid: a mask of the orbits that a binary design must have solid.
        free: a mask of the orbits that a binary design may choose.
        free_volume: the mean density of the free voxels at which the cell has its volume.
        drain: keeps the pores open, if the problem asks for that.
    """

    def __init__(self, problem: Problem, shape: tuple[int, ...]) -> None:
        self.problem, self.recipe, self.shape = problem, problem.recipe, shape
        self.formulation = formulation = problem.formulation
        self.ranks = _ranks_for(problem, shape)
        self.thresholds = _ROBUST_THRESHOLDS if self.recipe.min_feature else _ROBUST_THRESHOLDS[:1]
        self.uses_mma = bool(self.recipe.staged or formulation.constraints or formulation.target)
        self.model = self.new_model(formulation.quantities)
        self.reserve()
        with self.ranks.together():  # the result has two float fields and one of booleans
            size = (2 * problem.dtype.itemsize + 1) * math.prod(shape) // self.ranks.size
            memory.require(
                size, problem.device, f"a design of shape {shape}", "use a lower resolution"
            )
        self.cell = orbits_on(shape, problem.symmetry, problem.device, self.ranks)
        self.passive: PassiveRegions | None = None
        self.free = torch.ones(len(self.cell.span), dtype=torch.bool, device=problem.device)
        self.kept_solid, self.free_volume = ~self.free, problem.volume
        if problem.keep_solid is not None or problem.keep_void is not None:
            self._set_passive_regions()
        self.drain: Drain | None = None
        if problem.drain:
            self.drain = Drain(self.cell, problem.drain, problem.shape, self.kept_solid, self.free)

    def new_model(self, quantities: Iterable[str]) -> Model:
        """New solvers on this grid. A coarse grid keeps the proportions of the final cell."""
        problem = self.problem
        cell_size = None if self.shape == problem.shape else problem.shape
        settings = Settings(problem.symmetry, cell_size, problem.tol, problem.solver)
        model = Model()
        for name in quantities:
            physics = PHYSICS_OF[name]
            constants = physics.constants(problem.materials[name])
            model[name] = ReducedCell(physics, self.shape, constants, settings, self.ranks)
        return model

    def reserve(self) -> None:
        """Plan the memory of the solvers so that it leaves room for the rest of a step."""
        problem = self.problem
        voxels_per_orbit = {"reflect6": 6, "rotate3": 24}.get(problem.symmetry, 1)
        cells = len(self.thresholds)
        fields = cells * (_PROJECTED_FIELDS if self.recipe.staged else _PLAIN_FIELDS)
        fields += cells * _CELL_FIELDS * self.formulation.sees_cell
        voxels = math.prod(orbits.reduced_shape(problem.symmetry, self.shape)) / self.ranks.size
        size = (fields + self.uses_mma * _MMA_FIELDS / voxels_per_orbit) * problem.dtype.itemsize
        for solver in self.model.values():
            solver.reserve(problem.dtype, problem.device, int(size * voxels), cells)

    def release(self) -> None:
        """Free the memory of the solvers, including their warm starts."""
        for each in self.model.values():
            each.solver.reset()

    def initial_variables(self, start: Start) -> Tensor:
        """The design variables of a start."""
        problem = self.problem
        if isinstance(start.source, Tensor):
            return self.variables_of(starts.resample(start.source.to(problem.dtype), self.cell))
        seed, periods = problem.seed, problem.periods
        if start.draw:  # each further random start has its own seed, and two in three are smoother
            seed = int(np.random.SeedSequence([seed, start.draw]).generate_state(1)[0])
            periods = max(1, periods * (10, 4, 6)[start.draw % 3] // 10)
        cell = self.cell
        if problem.device.type != "cpu":
            cell = orbits_on(self.shape, problem.symmetry, memory.HOST, self.ranks)
        values = starts.start_on(cell, self.free_volume, start.source, seed, periods, problem.dtype)
        return values.to(problem.device)

    def variables_of(self, reduced: Tensor) -> Tensor:
        """Design variables from the densities of the reduced cell."""
        return self.cell.pick(reduced.to(self.problem.device)).clamp(MIN_DENSITY, 1)

    def budget(self, volume: float = 1.0) -> int:
        """The number of solid voxels that the problem's volume allows, or ``volume`` if less."""
        return voxel_budget(min(volume, self.problem.volume), math.prod(self.shape))

    def with_passive(self, field: Tensor) -> Tensor:
        """A reduced cell of densities, set to 1 and to 0 in the passive regions."""
        return torch.addcmul(*self.passive, field) if self.passive else field

    def filtered(self, rho: Tensor, stage: Stage) -> Tensor:
        """The filtered reduced cell of design variables ``rho``, with the passive regions set."""
        recipe, cell, (_, kernel) = self.recipe, self.cell, self.recipe.effective_filter
        apply = filter_density if recipe.filtering == "density" else filter_sensitivity
        taps, rho = taps_of(stage.radius, kernel), self.with_passive(rho)
        return apply(rho, taps, cell.boundary, periodic=recipe.periodic_filter, slabs=cell.slabs)

    def densities(self, rho: Tensor, stage: Stage, step: int) -> list[Tensor]:
        """The physical density of each realization: ``rho``, filtered and projected."""
        filtered, beta = self.filtered(rho, stage), stage.at(stage.beta, step)
        return [self.with_passive(project(filtered, beta, eta)) for eta in self.thresholds]

    def drilled(self, density: Tensor, channels: Tensor | None) -> Tensor:
        """A reduced cell of densities, set to 0 in the channels, which are a mask of orbits."""
        return density if channels is None else density.masked_fill(self.cell.spread(channels), 0)

    def sources(self, densities: list[Tensor], grey: bool) -> list[Source]:
        """Those of the realizations' cells, if any function asks for them."""
        scale_of = self.stiffness_scale if grey else None
        wanted = densities if self.formulation.sees_cell else []
        return [self.problem.source_of(each, self.shape, scale_of=scale_of) for each in wanted]

    def stiffness_scale(self, density: Tensor) -> Tensor:
        """SIMP or RAMP. The higher floor of the staged recipe keeps a grey cell's C invertible."""
        interpolate, _ = INTERPOLATIONS[self.recipe.interpolation]
        floor = 1e-6 if self.recipe.staged else 1e-9
        return interpolate(density, self.recipe.effective_penalty, floor)

    def last_density(
        self, variables: Tensor, stage: Stage, channels: Tensor | None = None
    ) -> Tensor:
        """The nominal density at the last step of a stage, for each orbit."""
        nominal, *_ = self.densities(self.cell.spread(variables), stage, stage.steps - 1)
        return self.cell.pick(self.drilled(nominal, channels))

    def gradient(self, value: Tensor, reduced: Tensor, retain: bool = False) -> Tensor:
        """The gradient of ``value`` with respect to a reduced cell, for each orbit."""
        return self.cell.pick(torch.autograd.grad(value, reduced, retain_graph=retain)[0])

    def local_mean(self, values: Tensor, radius: float, kernel: Kernel = "linear") -> Tensor:
        """The periodic density filter, on one value for each orbit."""
        cell, taps = self.cell, taps_of(radius, kernel)
        return cell.pick(filter_density(cell.spread(values), taps, cell.boundary, slabs=cell.slabs))

    def _set_passive_regions(self) -> None:
        problem, cell = self.problem, self.cell
        solid, void = (
            cell.pick(starts.resample(mask.to(problem.dtype), cell).clamp(0, 1).to(problem.device))
            if mask is not None
            else torch.zeros_like(self.free, dtype=problem.dtype)
            for mask in (problem.keep_solid, problem.keep_void)
        )
        free = (1 - solid - void).clamp(min=0)
        # Resampling keeps the symmetry only up to rounding. Going through the orbits restores it.
        self.passive = PassiveRegions(cell.spread(solid), cell.spread(free))
        self.kept_solid, self.free = solid > 0.5, (solid <= 0.5) & (solid + free >= 0.5)
        mean = (problem.volume - cell.mean(solid).item()) / cell.mean(free).item()
        self.free_volume = min(max(mean, MIN_DENSITY), 1)


def _ranks_for(problem: Problem, shape: tuple[int, ...]) -> Ranks:
    """The ranks that share a grid. Each solves all of a coarse grid that has too few planes."""
    planes = orbits.reduced_shape(problem.symmetry, shape)[0]
    return problem.ranks if planes >= problem.ranks.size or shape == problem.shape else ALONE
