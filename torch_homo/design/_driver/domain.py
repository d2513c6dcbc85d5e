"""A design problem on one grid: from design variables to densities."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import arguments, memory
from ..._distributed.ranks import ALONE
from ..._solver.symmetry import orbits
from ...geometry._slabs.orbits import orbits_on
from ...physics._problem import Settings
from ...physics._reduced import ReducedCell
from ...physics.conduction import Conduction
from ...physics.elasticity import Elasticity
from .. import filters
from ..interpolation import project
from ..optimizers.oc import MIN_DENSITY
from ..parametrizations import starts
from .problem import Problem
from .recipes import Recipe, Stage, Start
from .response import PHYSICS, Model

_CPU = torch.device("cpu")
#: The projection's thresholds for the design itself, and for it eroded and dilated.
_ROBUST = (0.5, 0.75, 0.25)
#: Fields that a step holds besides the solver's: of the reduced cell, and of one value an orbit.
_PLAIN_FIELDS, _PROJECTED_FIELDS, _MMA_FIELDS = 7, 12, 24


class Held(NamedTuple):
    """The shares of each voxel of the reduced cell that are held solid, and that are free."""

    solid: Tensor
    free: Tensor

    def __call__(self, field: Tensor) -> Tensor:
        return torch.addcmul(self.solid, self.free, field)


class Canvas:
    """The orbits, held regions and solvers of a problem on a grid of ``shape``.

    Making one raises MemoryError if its steps would not fit.
    """

    def __init__(self, problem: Problem, recipe: Recipe, shape: tuple[int, ...]) -> None:
        self.problem, self.recipe, self.shape = problem, recipe, shape
        self.thresholds = _ROBUST if recipe.min_feature else _ROBUST[:1]
        self.uses_mma = recipe.staged or bool(problem.goal.constraints or problem.goal.target)
        # A coarse grid may have too few planes to share, and then every rank solves all of it.
        planes = orbits.reduced_shape(problem.symmetry, shape)[0]
        self.ranks = (
            problem.ranks if planes >= problem.ranks.size or shape == problem.shape else ALONE
        )
        sizes = PHYSICS[problem.goal.physics]
        self.models = [Model([self.solver_for(size) for size in sizes]) for _ in self.thresholds]
        self.solvers = [solver for model in self.models for solver in model.solvers]
        self.reserve()
        with self.ranks.together():
            whole = (2 * problem.dtype.itemsize + 1) * math.prod(shape) // self.ranks.size
            memory.require(
                whole, problem.device, f"a design of shape {shape}", "use a lower resolution"
            )
        self.cell = orbits_on(shape, problem.symmetry, problem.device, self.ranks)
        self.held = self._held()
        self.free_volume = self._free_volume()

    def solver_for(self, size: int) -> ReducedCell:
        """A new solver of C (size 6) or of k (3)."""
        problem = self.problem
        cell_size = None if self.shape == problem.shape else problem.shape
        settings = Settings(problem.symmetry, cell_size, problem.tol, problem.solver)
        physics = Elasticity if size == 6 else Conduction
        constants = physics.constants(problem.material if size == 6 else problem.conductivity)
        return ReducedCell(physics, self.shape, constants, settings, self.ranks)

    def reserve(self) -> None:
        """Plan the solves so that they leave room for the rest of a step."""
        problem = self.problem
        fields: float = _PROJECTED_FIELDS if self.recipe.staged else _PLAIN_FIELDS
        turns = {"reflect6": 6, "rotate3": 24}.get(problem.symmetry or "", 1)
        fields = fields * len(self.models) + self.uses_mma * _MMA_FIELDS / turns
        voxels = math.prod(orbits.reduced_shape(problem.symmetry, self.shape)) / self.ranks.size
        for solver in self.solvers:
            solver.reserve(
                problem.dtype, problem.device, int(fields * problem.dtype.itemsize * voxels)
            )

    def release(self) -> None:
        """Free the solvers' memory, warm starts included."""
        for solver in self.solvers:
            solver.solver.reset()

    def start(self, start: Start) -> Tensor:
        """The design variables of a start."""
        problem = self.problem
        given = problem.start if start.kind is None else start.kind
        if isinstance(given, Tensor):
            return self.variables(starts.resample(given.to(problem.dtype), self.cell))
        seed, periods = problem.seed, problem.periods
        if start.draw:
            seed = int(np.random.SeedSequence([seed, start.draw]).generate_state(1)[0])
            periods = max(1, periods * (10, 4, 6)[start.draw % 3] // 10)
        kind = given or "random"
        on_host = problem.device.type == "cpu"
        cell = self.cell if on_host else orbits_on(self.shape, problem.symmetry, _CPU, self.ranks)
        values = starts.start_on(cell, self.free_volume, kind, seed, periods, problem.dtype)
        return values.to(problem.device)

    def variables(self, reduced: Tensor) -> Tensor:
        """Design variables from the densities of the reduced cell."""
        return self.cell.pick(reduced.to(self.problem.device)).clamp(MIN_DENSITY, 1)

    def filtered(self, rho: Tensor, stage: Stage) -> Tensor:
        """The reduced cell of design variables, with its held regions, after the filter."""
        recipe = self.recipe
        densities = recipe.filtering == "density"
        apply = filters.filter_density if densities else filters.filter_sensitivity
        taps = filters.taps_of(stage.radius, recipe.kernel)
        options: dict[str, Any] = {"periodic": recipe.periodic_filter, "slabs": self.cell.slabs}
        return apply(self.hold(rho), taps, self.cell.boundary, **options)

    def densities(self, rho: Tensor, stage: Stage, step: int) -> list[Tensor]:
        """What is solved: the design's density, then its eroded and dilated ones if any."""
        filtered, beta = self.filtered(rho, stage), stage.at(stage.beta, step)
        return [self.hold(project(filtered, beta, eta)) for eta in self.thresholds]

    def last_density(self, values: Tensor, stage: Stage) -> Tensor:
        """The density at the end of a stage, as one value an orbit."""
        return self.cell.pick(self.densities(self.cell.spread(values), stage, stage.steps - 1)[0])

    def hold(self, field: Tensor) -> Tensor:
        return field if self.held is None else self.held(field)

    def mean_around(self, values: Tensor, taps: Tensor) -> Tensor:
        """A periodic filter of one value an orbit."""
        cell = self.cell
        return cell.pick(
            filters.filter_density(cell.spread(values), taps, cell.boundary, slabs=cell.slabs)
        )

    def _free_volume(self) -> float:
        """The mean over the free voxels that gives the cell its volume."""
        if self.held is None:
            return self.problem.volume
        solid, free = (self.cell.mean(self.cell.pick(share)).item() for share in self.held)
        return min(max((self.problem.volume - solid) / free, MIN_DENSITY), 1)

    def _held(self) -> Held | None:
        problem = self.problem
        if problem.keep_solid is None and problem.keep_void is None:
            return None
        solid, void = (
            torch.zeros(self.cell.reduced_shape, dtype=problem.dtype, device=_CPU)
            if mask is None
            else starts.resample(mask.to(problem.dtype), self.cell).clamp(0, 1)
            for mask in (problem.keep_solid, problem.keep_void)
        )
        free = (1 - solid - void).clamp(min=0)
        # Through the orbits, since resampling keeps a symmetry only up to rounding.
        pick, spread = self.cell.pick, self.cell.spread
        return Held(*(spread(pick(share.to(problem.device))) for share in (solid, free)))


def check_filter(recipe: Recipe, symmetry: str | None) -> None:
    """Raise unless the recipe's filter exists and has the symmetry."""
    taps = filters.taps_of(recipe.radius, recipe.kernel)
    orbits.check_shape(symmetry, taps.shape)
    peak = arguments.check_values(taps[None], "kernel", "use weights of 0 or more")
    orbits.check_promise(taps[None], symmetry, peak, "kernel")
