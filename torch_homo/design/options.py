"""The groups of settings that :func:`optimize` takes: a recipe, and a checkpoint."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._core import arguments
from .._core.atomic import PathLike
from .filters import Kernel
from .interpolation import ramp, simp

FILTERINGS = ("density", "sensitivity")
#: Each interpolation from density to stiffness, with its default penalty.
INTERPOLATIONS = {"simp": (simp, 3.0), "ramp": (ramp, 8.0)}

#: The thinnest sheet that survives erosion at the threshold 0.75, in radii of a conical filter.
_THINNEST_SHEET = 0.85


class RecipeWarning(UserWarning):
    """A keyword of :func:`optimize` has selected the paper's recipe, which was not asked for."""


#: How each setting of a recipe is checked and converted. All others must be positive numbers.
_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "interpolation": lambda value, name: arguments.one_of(value, name, INTERPOLATIONS),
    "filtering": lambda value, name: arguments.one_of(value, name, FILTERINGS),
    "periodic_filter": lambda value, _: bool(value),
    "kernel": lambda value, _: value,  # checked later, against the symmetry of the problem
    "starts": arguments.whole_number,
    "stop_threshold": arguments.not_negative,
}


@dataclass(frozen=True, kw_only=True)
class _SharedSettings:
    """The settings that both recipes have.

    A default that depends on another setting stays None in its field and is supplied by a
    property, so that ``dataclasses.replace`` on that other setting changes it too.
    """

    interpolation: str = "simp"
    penalty: float | None = None
    periodic_filter: bool = True
    kernel: Kernel | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if (value := getattr(self, field.name)) is not field.default:
                check = _CHECKS.get(field.name, arguments.positive)
                object.__setattr__(self, field.name, check(value, field.name))

    @property
    def effective_penalty(self) -> float:
        """``penalty``, or the default of the interpolation."""
        return self.penalty or INTERPOLATIONS[self.interpolation][1]


@dataclass(frozen=True, kw_only=True)
class StagedRecipe(_SharedSettings):
    """The default recipe of :func:`optimize`.

    It tries many starts on a coarse grid, refines the best ones by MMA under a projection that
    grows sharper, and then improves the binary design by exchanging voxels.

    Example:
        >>> optimize("shear", recipe=StagedRecipe(starts=4, min_feature=3))

    Attributes:
        starts: the number of random starts; 12 by default.
        min_feature: the minimum thickness of the solid, in voxels; 2 or more. It determines the
            filter, so it excludes ``radius`` and ``kernel``.
        radius: the radius of the density filter, in voxels of the final grid; 2 by default.
        kernel: the kernel of that filter, as in :func:`density_filter`; ``"linear"`` by default.
        periodic_filter: whether the filter wraps around the cell.
        interpolation: ``"simp"`` or ``"ramp"``, the law that turns density into stiffness.
        penalty: the penalty of that law; by default 3 for SIMP and 8 for RAMP.
        move: the largest change of a density in one step. By default each stage has its own.
    """

    starts: int | None = None
    min_feature: float | None = None
    radius: float | None = None
    move: float | None = None

    # Constants of this recipe, and not settings.
    name, staged, filtering, stop_threshold = "staged", True, "density", None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_feature is None:
            return
        for name in ("radius", "kernel"):
            if getattr(self, name) is not None:
                raise ValueError(f"min_feature sets the filter, so leave out {name}")
        if self.min_feature < 2:
            raise ValueError(
                f"min_feature is in voxels and must be at least 2, not {self.min_feature:g}; "
                "for finer features raise the resolution"
            )

    @property
    def effective_filter(self) -> tuple[float, Kernel]:
        """The radius and the kernel of the filter, with the defaults filled in."""
        radius = self.min_feature / _THINNEST_SHEET if self.min_feature else self.radius or 2.0
        return radius, "linear" if self.kernel is None else self.kernel


@dataclass(frozen=True, kw_only=True)
class PaperRecipe(_SharedSettings):
    """The paper's loop of filter, SIMP and optimality criteria (OC), from a single start.

    With constraints or a target, MMA replaces OC. The designs are usually worse than those of
    :class:`StagedRecipe`.

    Example:
        >>> optimize("bulk", recipe=PaperRecipe(filtering="density", move=0.1))

    Attributes:
        filtering: whether the ``"density"`` or the ``"sensitivity"`` is filtered.
        radius: the radius of the filter, in voxels.
        kernel: the kernel of the filter, as in :func:`density_filter`. By default it is
            ``"spline4"`` for densities and ``"linear"`` for sensitivities.
        periodic_filter: whether the filter wraps around the cell.
        interpolation: ``"simp"`` or ``"ramp"``, the law that turns density into stiffness.
        penalty: the penalty of that law; by default 3 for SIMP and 8 for RAMP.
        move: the largest change of a density in one step.
        damping: the exponent of the OC update.
        stop_threshold: stop once three successive relative changes of the objective are below
            this, but not before step 12. With 0, all ``max_iterations`` steps are taken.
    """

    filtering: str = "sensitivity"
    radius: float = 2.0
    move: float = 0.05
    damping: float = 0.5
    stop_threshold: float = 5e-4

    # Constants of this recipe, and not settings.
    name, staged, min_feature = "paper", False, None

    @property
    def effective_filter(self) -> tuple[float, Kernel]:
        """The radius and the kernel of the filter, with the defaults filled in."""
        default = "spline4" if self.filtering == "density" else "linear"
        return self.radius, default if self.kernel is None else self.kernel


Recipe = StagedRecipe | PaperRecipe


@dataclass(frozen=True)
class Checkpoint:
    """Where and how often :func:`optimize` saves a run, so that the same call can resume it.

    Example:
        >>> optimize("poisson", checkpoint=Checkpoint("run.npz", interval=60))

    Attributes:
        path: the checkpoint file.
        interval: the minimum time between two saves, in seconds; 0 saves after every step.
        resume: continue from the file if it exists. With False the file is replaced.
    """

    path: PathLike
    _: dataclasses.KW_ONLY
    interval: float = 10.0
    resume: bool = True

    def __post_init__(self) -> None:
        arguments.not_negative(self.interval, "interval")
