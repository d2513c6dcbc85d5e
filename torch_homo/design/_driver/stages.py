"""The stages that a recipe consists of: their grids, steps, starts and continuation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ..options import PaperRecipe, Recipe, StagedRecipe
from ..parametrizations.starts import PLATES

_DEFAULT_RANDOM_STARTS = 12
#: The most steps that a slowly converging problem gets in addition.
_MORE_STEPS = 110
#: With a lower ``max_iterations`` than this, a single start is optimized on the final grid.
_FEWEST_STEPS_FOR_MULTISTART = 40


class Start(NamedTuple):
    """An initial design: a kind of ``initial_density``, or the user's densities."""

    source: str | Tensor
    #: Its number, if it is one of several random starts.
    draw: int | None = None

    @property
    def name(self) -> str:
        kind = "given" if isinstance(self.source, Tensor) else self.source
        return kind if self.draw is None else f"{kind} {self.draw}"


@dataclass(frozen=True)
class Stage:
    """A number of steps on one grid, which each of the remaining designs takes in turn."""

    name: str
    shape: tuple[int, ...]
    steps: int
    #: The sharpness of the projection and the move limit, each at the first and the last step.
    beta: tuple[float, float]
    move: tuple[float, float]
    #: The starts that are added in this stage, and how many of the best designs go on to the next.
    starts: tuple[Start, ...] = ()
    keep: int = 1
    #: The radius of the filter, in voxels of this stage's grid.
    radius: float = 0

    @property
    def binary(self) -> bool:
        """Whether the steps exchange voxels of a binary design, rather than update densities."""
        return self.name == "binary"

    def at(self, ends: tuple[float, float], step: int) -> float:
        """The value at ``step`` of a geometric progression from ``ends[0]`` to ``ends[1]``."""
        first, last = ends
        return first if first == last else first * (last / first) ** (step / max(self.steps - 1, 1))


def plan(
    recipe: Recipe,
    shape: tuple[int, ...],
    start: str | Tensor | None,
    limit: int,
    slow: bool = False,
    lattice: str | None = None,
) -> tuple[list[Stage], bool]:
    """The stages, and whether they are complete: not shortened to ``limit`` steps in all.

    A ``slow`` problem, such as a strength, gets more and smaller steps at the end, if there is
    room. A ``lattice`` is the start that takes the place of the plates.
    """
    single = (Start("random" if start is None else start),)
    if isinstance(recipe, PaperRecipe):
        move = (recipe.move, recipe.move)
        return [Stage("paper", shape, limit, (0, 0), move, single, radius=recipe.radius)], False
    fixed = single[0].name != "random"
    if fixed and (recipe.starts or 1) > 1:
        raise ValueError("starts counts random starts, so it cannot go with this start; give one")
    short = recipe.starts is None and limit < _FEWEST_STEPS_FOR_MULTISTART
    if short or fixed:
        stages = [Stage("refine", shape, 120, (2, 24), (0.15, 0.04), single)]
    else:
        kinds = [] if start is not None else [lattice] if lattice else list(PLATES)
        stages = _multistart(shape, recipe.starts or _DEFAULT_RANDOM_STARTS, kinds)
    # Exchanging voxels would undo a minimum feature size. A stage of one step only binarizes.
    exchanges, last = 1 if short or recipe.min_feature else 20, stages[-1]
    more = min(limit - exchanges - sum(stage.steps for stage in stages), _MORE_STEPS)
    if slow and more > 0:
        beta, move = (min(last.beta[0], 6), 32), (last.move[0], 0.02)
        stages[-1] = replace(last, steps=last.steps + more, beta=beta, move=move)
    stages.append(_binary_after(stages[-1], exchanges))
    stages = [_with_settings(stage, recipe, shape) for stage in stages]
    if sum(stage.steps for stage in stages) <= limit:
        return stages, True
    return _shortened(stages, limit), False


def _multistart(shape: tuple[int, ...], draws: int, kinds: list[str]) -> list[Stage]:
    """Many starts on a coarse grid, a few of them on the next, and the best on each finer one."""
    edge = max(shape)
    grids = [
        tuple(max(1, round(n * size / edge)) for n in shape)
        for size in (32 << level for level in range(edge.bit_length()))
        if 1.3 * size < edge
    ]
    first, *finer = [*grids, shape]
    second, *finer = finer or [first]
    random_starts = tuple(Start("random", draw) for draw in range(draws))
    given_starts = tuple(map(Start, kinds))
    stages = [
        Stage("search", first, 40, (1, 4), (0.15, 0.15), random_starts, keep=3),
        Stage("screen", second, 20, (3, 8), (0.2, 0.1), given_starts, keep=3),
        Stage("final", second, 40, (8, 24), (0.1, 0.04), keep=3),
    ]
    if finer:
        # The second grid may be too coarse for thin plates, so they are tried again on the third.
        # A single lattice costs little, and needs more steps to show its worth.
        steps = 60 if len(kinds) == 1 else 12
        stages += [
            _binary_after(stages[-1], 1),
            Stage("screen", finer[0], steps, (4, 8), (0.2, 0.12), given_starts),
            Stage("refine", finer[0], 36, (8, 24), (0.12, 0.04)),
        ]
    return stages + [Stage("refine", grid, 40, (4, 24), (0.2, 0.04)) for grid in finer[1:]]


def _binary_after(stage: Stage, steps: int) -> Stage:
    return Stage("binary", stage.shape, steps, (stage.beta[1], stage.beta[1]), stage.move)


def _with_settings(stage: Stage, recipe: StagedRecipe, shape: tuple[int, ...]) -> Stage:
    """The stage with the recipe's move limit, and its filter radius scaled to the stage's grid."""
    radius, _ = recipe.effective_filter
    smallest = min(radius, 1.5 if max(stage.shape) <= 40 else 2.0)
    move = stage.move if recipe.move is None else (recipe.move, recipe.move)
    return replace(stage, radius=max(radius * max(stage.shape) / max(shape), smallest), move=move)


def _shortened(stages: list[Stage], limit: int) -> list[Stage]:
    """The stages, shortened in proportion so that they have ``limit`` steps in all."""
    if limit < len(stages):  # too few for one step each: all starts enter the last density stage
        starts = tuple(dict.fromkeys(start for stage in stages for start in stage.starts))
        stages = [replace(stages[-2], starts=starts, keep=1)]
    spare, planned = limit - len(stages), sum(stage.steps - 1 for stage in stages)
    counts = [1 + (stage.steps - 1) * spare // planned for stage in stages]
    counts[max(range(len(stages)), key=lambda i: stages[i].steps)] += limit - sum(counts)
    shortened: list[Stage] = []
    for stage, steps in zip(stages, counts, strict=True):
        # If the projection sharpens faster than the design can follow, the volume is not met.
        first = min(stage.beta[0], shortened[-1].beta[1]) if shortened else stage.beta[0]
        last = first if stage.binary else min(stage.beta[1], first * 1.2 ** (steps - 1))
        shortened.append(replace(stage, steps=steps, beta=(first, last)))
    return shortened
