"""How a design is searched for: the settings of a step, and the stages that the steps make up."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..._core import arguments
from .. import filters
from ..interpolation import ramp, simp
from ..parametrizations.starts import PLATES

RECIPES = ("staged", "paper")
FILTERINGS = ("density", "sensitivity")
#: Each interpolation, and its usual penalty.
INTERPOLATIONS: dict[str, tuple[Callable[[Tensor, float, float], Tensor], float]] = {
    "simp": (simp, 3.0),
    "ramp": (ramp, 8.0),
}

#: The settings of the paper's loop. To give one is to ask for that loop.
_PAPER: dict[str, Any] = {
    "filtering": "sensitivity",
    "radius": 2.0,
    "kernel": None,
    "penalty": None,
    "move": 0.05,
    "damping": 0.5,
    "stop_threshold": 5e-4,
}
_PAPER_ONLY, _STAGED_ONLY = ("damping", "stop_threshold"), ("starts", "min_feature")

_RANDOM_STARTS = 12
#: With fewer steps than this, one start is taken straight to the final grid.
_FEWEST_TO_SEARCH = 40
#: A conical filter of radius 1 that is eroded at 0.75 keeps no sheet thinner than this.
_THINNEST = 0.85


@dataclass(frozen=True, eq=False)
class Recipe:
    """The arguments of :func:`optimize` that say how to search, with defaults filled in."""

    name: str
    max_iterations: int
    interpolation: str
    penalty: float
    filtering: str
    periodic_filter: bool
    radius: float
    kernel: filters.Kernel
    move: float | None
    damping: float | None = None
    stop_threshold: float | None = None
    starts: int | None = None
    min_feature: float | None = None

    @property
    def staged(self) -> bool:
        return self.name == "staged"

    def stiffness(self, density: Tensor) -> Tensor:
        """The stiffness of each voxel. The staged floor keeps a grey cell's C invertible."""
        interpolate = INTERPOLATIONS[self.interpolation][0]
        return interpolate(density, self.penalty, 1e-6 if self.staged else 1e-9)


def recipe_of(
    name: str | None, constrained: bool, max_iterations: int, interpolation: str, **settings: Any
) -> Recipe:
    """Choose the recipe and check its settings, of which those that are None were not given."""
    periodic = bool(settings.pop("periodic_filter"))
    given = {key: value for key, value in settings.items() if value is not None}
    if name is None:
        beyond = constrained or any(key in given for key in _STAGED_ONLY)
        name = "paper" if not beyond and any(key in given for key in _PAPER) else "staged"
    _check_choice(name, "recipe", RECIPES)
    _check_choice(interpolation, "interpolation", tuple(INTERPOLATIONS))
    _check_choice(given.get("filtering", "density"), "filtering", FILTERINGS)
    foreign = [key for key in (_STAGED_ONLY if name == "paper" else _PAPER_ONLY) if key in given]
    if name == "staged" and given.get("filtering") == "sensitivity":
        foreign.append("filtering='sensitivity'")
    if foreign:
        other = next(each for each in RECIPES if each != name)
        raise ValueError(
            f"{foreign[0]} has no meaning in the {name} recipe; leave it out, or use "
            f"recipe={other!r}"
        )
    for key in ("radius", "penalty", "move", "damping", "min_feature"):
        if key in given:
            given[key] = arguments.positive(given[key], key)
    chosen = _paper_settings(given) if name == "paper" else _staged_settings(given)
    chosen["penalty"] = given.get("penalty", INTERPOLATIONS[interpolation][1])
    steps = arguments.whole_number(max_iterations, "max_iterations")
    return Recipe(name, steps, interpolation, periodic_filter=periodic, **chosen)


def _check_choice(value: object, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def _paper_settings(given: dict[str, Any]) -> dict[str, Any]:
    chosen = {**_PAPER, **given}
    chosen["stop_threshold"] = arguments.real(chosen["stop_threshold"], "stop_threshold")
    if chosen["stop_threshold"] < 0:
        raise ValueError(f"stop_threshold must not be negative, but is {given['stop_threshold']}")
    if chosen["kernel"] is None:
        chosen["kernel"] = "spline4" if chosen["filtering"] == "density" else "linear"
    return chosen


def _staged_settings(given: dict[str, Any]) -> dict[str, Any]:
    chosen = {"filtering": "density", "radius": 2.0, "kernel": "linear", "move": None, **given}
    if "starts" in given:
        chosen["starts"] = arguments.whole_number(given["starts"], "starts")
    if "min_feature" in given:
        if clash := [key for key in ("radius", "kernel") if key in given]:
            raise ValueError(f"min_feature sets the filter, so leave out {clash[0]}")
        if given["min_feature"] < 2:
            raise ValueError(
                f"min_feature is in voxels and must be at least 2, not {given['min_feature']:g}; "
                "for finer features raise the resolution"
            )
        chosen["radius"] = given["min_feature"] / _THINNEST
    return chosen


class Start(NamedTuple):
    """A kind of start, or None for the problem's own; ``draw`` tells random ones apart."""

    kind: str | None
    draw: int = 0


@dataclass(frozen=True)
class Stage:
    """Some steps on one grid, which every design that is still in the contest takes in turn."""

    name: str
    shape: tuple[int, ...]
    steps: int
    radius: float
    #: The projection's beta and the move limit, at the first step and at the last.
    beta: tuple[float, float]
    move: tuple[float, float]
    #: The designs that join here, and how many of the best go on.
    starts: tuple[Start, ...] = ()
    keep: int = 1
    #: Whether the steps exchange voxels of the binary design that the stage before leads to.
    discrete: bool = False

    def at(self, ends: tuple[float, float], step: int) -> float:
        """A value that goes geometrically from one end to the other over the stage."""
        first, last = ends
        return first if first == last else first * (last / first) ** (step / max(self.steps - 1, 1))


def plan(
    recipe: Recipe, shape: tuple[int, ...], start: str | Tensor | None
) -> tuple[list[Stage], bool]:
    """The stages, and whether they have all the steps that they would without a limit."""
    if not recipe.staged:
        assert recipe.move is not None
        steps, move = recipe.max_iterations, (recipe.move, recipe.move)
        return [Stage("paper", shape, steps, recipe.radius, (0, 0), move, (Start(None),))], False
    fixed = isinstance(start, Tensor) or start not in (None, "random")
    if fixed and (recipe.starts or 1) > 1:
        raise ValueError("starts counts random starts, so it cannot go with this start; give one")
    short = recipe.starts is None and recipe.max_iterations < _FEWEST_TO_SEARCH
    if short or fixed:
        stages = [Stage("refine", shape, 120, 0, (2, 24), (0.15, 0.04), (Start(None),))]
    else:
        stages = _contest(shape, recipe.starts or _RANDOM_STARTS, plates=start is None)
    last = stages.pop()
    # Exchanging voxels would undo a minimum feature size.
    polish = _binary(last, 1 if short or recipe.min_feature else 20, keep=1)
    stages = [_tuned(stage, recipe, shape) for stage in (*stages, last, polish)]
    wanted = sum(stage.steps for stage in stages)
    if wanted <= recipe.max_iterations:
        return stages, True
    return _shortened(stages, recipe.max_iterations), False


def _contest(shape: tuple[int, ...], draws: int, plates: bool) -> list[Stage]:
    """Many starts on a coarse grid, a few of them on the next, and the best on each finer one."""
    edge = max(shape)
    grids = [
        tuple(max(1, round(n * size / edge)) for n in shape)
        for size in (32 << level for level in range(edge.bit_length()))
        if 1.3 * size < edge
    ]
    first, *finer = [*grids, shape]
    second, *finer = finer or [first]
    random = tuple(Start("random", draw) for draw in range(draws))
    walls = tuple(Start(kind) for kind in PLATES) if plates else ()
    final = Stage("final", second, 40, 0, (8, 24), (0.1, 0.04), keep=3)
    stages = [
        Stage("search", first, 40, 0, (1, 4), (0.15, 0.15), random, keep=3),
        Stage("heat", second, 20, 0, (3, 8), (0.2, 0.1), walls, keep=3),
        final,
    ]
    if finer:
        # Thin plates need voxels, so they get a second chance on the third grid.
        stages.append(_binary(final, 1, keep=1))
        stages.append(Stage("heat", finer[0], 12, 0, (4, 8), (0.2, 0.12), walls))
        stages.append(Stage("refine", finer[0], 36, 0, (8, 24), (0.12, 0.04)))
    return stages + [Stage("refine", grid, 40, 0, (4, 24), (0.2, 0.04)) for grid in finer[1:]]


def _binary(grey: Stage, steps: int, keep: int) -> Stage:
    sharp = (grey.beta[1], grey.beta[1])
    return Stage("binary", grey.shape, steps, grey.radius, sharp, grey.move, (), keep, True)


def _tuned(stage: Stage, recipe: Recipe, shape: tuple[int, ...]) -> Stage:
    """The stage with the recipe's radius, in its own voxels, and move limit."""
    least = 1.5 if max(stage.shape) <= 40 else 2.0
    scaled = recipe.radius * max(stage.shape) / max(shape)
    radius = max(scaled, min(least, recipe.radius))
    move = stage.move if recipe.move is None else (recipe.move, recipe.move)
    return dataclasses.replace(stage, radius=radius, move=move)


def _shortened(stages: list[Stage], limit: int) -> list[Stage]:
    """The stages with ``limit`` steps in all."""
    if limit < len(stages):  # no room for a stage on each grid
        starts = tuple(dict.fromkeys(start for stage in stages for start in stage.starts))
        stages = [dataclasses.replace(stages[-2], starts=starts, keep=1)]
    spare, wanted = limit - len(stages), sum(stage.steps - 1 for stage in stages)
    counts = [1 + (stage.steps - 1) * spare // wanted for stage in stages]
    counts[max(range(len(stages)), key=lambda i: stages[i].steps)] += limit - sum(counts)
    shortened: list[Stage] = []
    for stage, steps in zip(stages, counts, strict=True):
        # A projection that sharpens faster than the design can follow loses the volume.
        first = min(stage.beta[0], shortened[-1].beta[1]) if shortened else stage.beta[0]
        last = first if stage.discrete else min(stage.beta[1], first * 1.2 ** (steps - 1))
        shortened.append(dataclasses.replace(stage, steps=steps, beta=(first, last)))
    return shortened
