"""The end of a search: the binary design, solved tightly, and what is amiss with it."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._distributed.dtensor import is_sharded
from ..geometry.connectivity import Pieces
from . import filters
from ._driver import binary_step, repair
from ._driver.domain import Canvas
from ._driver.evaluation import Goal
from ._driver.multistart import Search
from ._driver.response import PHYSICS, solve_tightly
from .runs import Run, Step
from .targets import ALLOWED_MISS

#: A last density whose mean is off by more than this share of the volume has not met it.
_VOLUME_SLACK = 0.02
#: The share of a solid that may be thinner than ``min_feature``: its corners always are.
_THIN_SLACK = 0.02
#: The mean of 4 rho (1 - rho), over the volume, that a finished density may have.
_MOST_GREY = 0.35


class DesignWarning(UserWarning):
    """A design has missed its volume, a constraint or its target, or its objective is NaN."""


@dataclass(frozen=True, eq=False)
class Design:
    """What :func:`optimize` found. From a process group, the two fields are DTensors.

    Attributes:
        density: ``[x, y, z]``, the last grey density that was solved.
        solid: the binary design, as booleans, filling at most the volume that was asked for.
        C: the stiffness of ``solid``, with true void, solved tightly.
        history: the objective at each step from the winning start to this design.
        steps: more about each step.
        converged: whether the recipe ran to its own end, rather than to ``max_iterations``.
        notes: anything that a reader of ``C`` should know.
        feasible: whether the volume, the constraints, the target and the feature size are met,
            and the objective is finite.
        origin: the start that won.
        settings: the arguments, with defaults filled in, as JSON can hold them.
        conductivity: that of ``solid``, 3 x 3, if the physics has conduction.
    """

    density: Tensor = dataclasses.field(repr=False)
    solid: Tensor = dataclasses.field(repr=False)
    C: Tensor
    history: list[float] = dataclasses.field(repr=False)
    steps: list[Step] = dataclasses.field(repr=False)
    converged: bool
    notes: tuple[str, ...]
    feasible: bool = True
    origin: str = "random"
    settings: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    conductivity: Tensor | None = None
    #: The number of solid voxels, which no rank of a sharded design could count alone.
    _voxels: int | None = dataclasses.field(default=None, repr=False)

    @property
    def volume(self) -> float:
        """The fraction of the cell that is solid."""
        voxels = self._voxels if is_sharded(self.solid) else None
        return (int(self.solid.count_nonzero()) if voxels is None else voxels) / self.solid.numel()


def finish(search: Search, settings: dict[str, Any]) -> Design:
    """Make the winner binary if it is not, and solve it."""
    canvas, stage, (run,) = search.canvas, search.stage, search.state.done
    cell = canvas.cell
    canvas.release()  # a sort needs the room
    density = canvas.last_density(run.values, stage)
    volume = [step.volume for step in run.steps if step.stage != "binary"][-1]
    if stage.discrete:
        solid = run.memory["solid"]
    elif canvas.recipe.staged:
        solid = binary_step.first_solid(canvas, stage, run.values)
    else:
        voxels = repair.budget(canvas, volume if canvas.uses_mma else None)
        solid = repair.densest(canvas, density, voxels)
    C, k, notes = _solved(canvas, cell.spread(solid.to(density.dtype)))
    misses = [
        *_volume_misses(canvas, volume),
        *_goal_misses(canvas.problem.goal, C, k, run),
        *_thin_parts(canvas, solid),
    ]
    remarks = [
        *_separate_pieces(repair.pieces(cell, cell.spread(solid))),
        *_still_grey(search, density, volume),
    ]
    for miss in misses:
        warnings.warn(miss, DesignWarning, stacklevel=3)
    return Design(
        cell.whole(density),
        cell.whole(solid),
        C,
        run.history,
        list(run.steps),
        search.state.converged,
        (*notes, *misses, *remarks),
        not misses,
        run.origin,
        settings,
        k,
        cell.count(solid),
    )


def _solved(canvas: Canvas, scale: Tensor) -> tuple[Tensor, Tensor | None, tuple[str, ...]]:
    """C in any case, k if the goal has it, and the solvers' notes."""
    C, notes = solve_tightly(canvas.solver_for(6), scale)
    if canvas.problem.goal.physics == "elasticity":
        return C, None, notes
    k, more = solve_tightly(canvas.solver_for(3), scale)
    return C, k, notes + more


def _volume_misses(canvas: Canvas, volume: float) -> Iterator[str]:
    wanted = canvas.problem.volume
    short = not canvas.uses_mma and volume < (1 - _VOLUME_SLACK) * wanted  # to MMA it is a limit
    if short or volume > (1 + _VOLUME_SLACK) * wanted:
        yield (
            f"the volume is unmet: the last density has {volume:.4g}, not {wanted:g}, so the "
            "binary design is not the one that was optimized; allow more steps"
        )


def _goal_misses(goal: Goal, C: Tensor, k: Tensor | None, run: Run) -> Iterator[str]:
    if not (ours := goal.one_piece or goal.target):  # a user's is called once a step, and no more
        goal = dataclasses.replace(goal, objective=lambda response, _: response.trace())
    blocks = [C if size == 6 else k for size in PHYSICS[goal.physics]]
    verdict = goal.evaluate([torch.block_diag(*blocks)], len(run.steps) - 1)
    objective = verdict.objective if ours else run.steps[-1].objective
    remedy = "allow more steps, volume or resolution, or ask for less"
    if not math.isfinite(objective):
        yield f"the objective of the binary design is {objective}; {remedy}"
    elif goal.target and (miss := math.sqrt(objective)) > ALLOWED_MISS:
        yield f"the target is unmet: the design misses it by {miss:.1%} of its norm; {remedy}"
    for name in goal.constraints:
        rows = [row for row, each in enumerate(verdict.names) if each == name]
        values = verdict.values[rows]
        if not ((values <= 0) | (values <= 1e-5 * verdict.scales[rows])).all():
            yield f"{name} is unmet: it is {values.max():.3g}, which is not at most 0; {remedy}"


def _thin_parts(canvas: Canvas, solid: Tensor) -> Iterator[str]:
    """Roll a ball inside the solid; what it does not come within a voxel of is too thin."""
    if (size := canvas.recipe.min_feature) is None:
        return
    cell, radius = canvas.cell, (size - 1) / 2
    ball, wider = (filters.taps_of(radius + more, torch.ones_like) for more in (0.01, 1.51))
    centres = canvas.mean_around((~solid).float(), ball) == 0
    reached = canvas.mean_around(centres.float(), wider) > 0
    thin = cell.count(solid & ~reached & repair.regions(canvas, solid)[1])
    if thin > _THIN_SLACK * (all_of := cell.count(solid)):
        yield (
            f"min_feature is unmet: {thin / all_of:.0%} of the solid is thinner than {size:g} "
            "voxels; allow more steps, volume or resolution"
        )


def _separate_pieces(found: Pieces) -> Iterator[str]:
    if (number := found.copies.sum()) > 1:
        share = 1 - (found.sizes / found.copies).max() / found.sizes.sum()
        yield f"the solid is in {number} pieces: about {share:.2%} of it is not in the largest"


def _still_grey(search: Search, density: Tensor, volume: float) -> Iterator[str]:
    grey = search.canvas.cell.mean(4 * density * (1 - density)).item() / max(volume, 1e-9)
    if search.recipe.staged and search.state.converged and grey > _MOST_GREY:
        yield (
            "the last density is still grey, so the binary design may be much worse than it: the "
            "objective has no use for all of the volume. Lower that, or state a target"
        )
