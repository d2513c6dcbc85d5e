"""A finished solve, from which displacements are formed and further loads are solved.

Nothing here is differentiable; ``_equilibrium.py`` makes it so. Tensors are in the user's axes, and
displacements and forces are ``[cell, load, x + 1, y + 1, 3, z + 1]`` on a box of voxels.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._backend.load_cases import APPLIED
from .._core import arguments
from .._solver.box import Box, Parts, applied_like
from .._solver.cell import CellSolver
from .._solver.loads import NodalForces
from .._solver.plan import Plan
from .._solver.symmetry import orbits
from .._solver.turn import UNTURNED, Turn
from ._phases import Phases
from ._settings import Settings

#: Of an adjoint solve, in float32 and float64. The error of a gradient is its square root.
_ACCURACIES = (1e-4, 1e-14)
#: Forces that cancel to this many rounding errors are taken as zero.
_NOISE = 100


@dataclass(frozen=True)
class Adjoint:
    """It holds no tensor: autograd saves the solution's, and passes them to the methods.

    Attributes:
        like: if given, the box is only the octant, and each load has the parity of this unit
            strain.
    """

    plan: Plan
    phases: Phases
    settings: Settings
    like: tuple[int, ...] | None = None

    @property
    def box(self) -> Box:
        return Box(self.plan.reduction, self.like is not None)

    @property
    def edges(self) -> tuple[float, ...]:
        return self.phases.turn.back.triple(self.plan.reduction.edges)

    def held(self, inverse_diagonal: Tensor) -> Tensor:
        """``[cell, 1, x, y, z]``: the voxels whose corners all have a displacement."""
        reduction = self.plan.reduction
        held = ~stencil.loose_elements(inverse_diagonal, reduction.grid.boundary)
        return self.phases.turn.back.field(orbits.unfold(held, self.box.shape))[:, None]

    def fluctuations(self, factors: Tensor, inverse_diagonal: Tensor, u: Tensor) -> Tensor:
        """Sums of the solved displacements. ``factors`` is ``[cell, load, unit case]``."""
        reduction, found = self.plan.reduction, []
        u = reduction.all_loads(self.plan.displacements(u, inverse_diagonal).on_grid().u)
        of_user = self.phases.turn.voigt if factors.shape[2] > 1 else [0]
        mirrored, used = orbits.has_mirrors(reduction.symmetry), factors.any(0).tolist()
        for load, columns in enumerate(factors.unbind(1)):
            parts: Parts = {}
            for slot, case in enumerate(reduction.loads):
                if used[load][of_user[case]]:
                    factor = columns[:, of_user[case]].view(-1, 1, 1, 1, 1, 1)
                    own, key = u[:, slot, None].to(factors.device), applied_like(case * mirrored)
                    parts[key] = parts[key].addcmul_(own, factor) if key in parts else own * factor
            found.append(self.box.spread(parts or self._at_rest(factors)))
        return _turned(found[0] if len(found) == 1 else torch.cat(found, 1), self.phases.turn.back)

    def displacements(self, weights: Tensor, forces: Tensor) -> Tensor:
        """The periodic displacements under forces that are in equilibrium on each piece.

        ``weights`` is the whole cell, ``[cell, phase, x, y, z]``. Each piece of the solid is
        displaced by an arbitrary rigid motion besides.
        """
        turn, solver = self.phases.turn, CellSolver()
        weights, forces = turn.field(weights), _turned(forces, turn)
        like = self.like or [0] * forces.shape[1]
        cases = [applied_like(turn.voigt.index(case)) for case in like]
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(weights.device.type, enabled=False),
        ):
            found = [
                self._solved(solver, weights, f, case)
                for f, case in zip(forces.split(1, 1), cases, strict=True)
            ]
        return _turned(found[0] if len(found) == 1 else torch.cat(found, 1), turn.back)

    def _solved(self, solver: CellSolver, weights: Tensor, forces: Tensor, case: int) -> Tensor:
        low, high = arguments.extremes(forces.flatten(1, 3))
        if not np.isfinite(peak := np.maximum(-low, high)).all():
            # A NaN in a gradient passes on, as it does through any other op.
            spoilt = _per_cell(np.where(np.isfinite(peak), 1, np.nan), forces)
            rest = forces.masked_fill(spoilt.isnan(), 0)
            return self._solved(solver, weights, rest, case) * spoilt
        forces = forces / _per_cell(np.where(peak > 0, peak, 1), forces)  # no square overflows
        norms = torch.linalg.vector_norm(forces.flatten(1), dim=1)
        parts = self.box.gather(forces, case, _NOISE * torch.finfo(forces.dtype).eps * norms)
        if not parts:
            return forces.zero_()
        del forces
        load, mixture = NodalForces(parts, norms.cpu().double().numpy() ** 2), self.phases.mixture
        reduction = dataclasses.replace(self.plan.reduction, loads=load.cases)
        what = f"the gradient of the fields of {tuple(weights.shape[2:])} voxels"
        solver.prepare(reduction, weights, len(weights), self.settings.options, what)
        solver.warm_start, reduced = None, reduction.reduce(weights)
        largest = arguments.extremes(reduced)[1].reshape(len(weights), -1) * mixture.sizes
        settings = self.settings._replace(on_failure="raise")
        criteria = settings.criteria(_ACCURACIES[weights.dtype == torch.float64])
        solution = solver.solve(reduced, mixture, largest.max(1), load, criteria)
        u = solution.plan.displacements(solution.u, solution.inverse_diagonal).on_grid().u
        u = u.to(weights.device) * _per_cell(peak / solution.unit[:, 0], weights)
        return self.box.spread(dict(zip(load.cases, u.split(1, 1), strict=True)))

    def _at_rest(self, like: Tensor) -> Parts:
        x, y, z = self.plan.reduction.grid.nodes
        return {APPLIED: like.new_zeros(len(like), 1, x, y, 3, z)}


def _per_cell(values: Sequence[float] | np.ndarray, like: Tensor) -> Tensor:
    on_host = torch.tensor(values, dtype=like.dtype, device="cpu")
    return on_host.to(like.device, non_blocking=True).view(-1, 1, 1, 1, 1, 1)


def _turned(vectors: Tensor, turn: Turn) -> Tensor:
    if turn == UNTURNED:
        return vectors
    return turn.field(vectors.movedim(4, 2)[:, :, list(turn.axes)]).movedim(2, 4).contiguous()
