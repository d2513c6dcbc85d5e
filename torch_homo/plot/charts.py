"""Charts of the convergence history and of Young's modulus by direction.

Figures are made without pyplot, so they need no display and do not change the user's backend.
"""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .._core.arguments import Field
from .._core.atomic import PathLike, replacing
from ..io.matrix import one_matrix
from ..properties import universal_anisotropy, young_modulus

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 120


def _import_matplotlib() -> None:
    """Import matplotlib even if ``MPLBACKEND`` names a backend that is not installed.

    A command that is run from a notebook inherits the notebook's backend in that variable.
    """
    if "matplotlib" in sys.modules or not (backend := os.environ.pop("MPLBACKEND", "")):
        return
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = backend


def _figure(width: float, height: float) -> Figure:
    _import_matplotlib()
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=DPI, layout="constrained")


def convergence_figure(history: Sequence[float] | Field, stages: Sequence[str] = ()) -> Figure:
    """A matplotlib figure of the objective against the step.

    Args:
        history: the objective at each step, ``[step]``.
        stages: optionally, the name of each step's stage. Each stage gets its own colour.
    """
    values = [value.item() if isinstance(value, Tensor) else float(value) for value in history]
    if not values:
        raise ValueError("history is empty; it must hold the objective at each step")
    if len(stages) not in (0, len(values)):
        raise ValueError(f"history has {len(values)} steps, but stages names {len(stages)}")
    figure = _figure(8, 3)
    axes = figure.add_subplot(xlabel="step", ylabel="objective")
    steps, names = np.arange(1, len(values) + 1), np.array(list(stages) or [""] * len(values))
    for name in dict.fromkeys(names):
        marker = "." if np.count_nonzero(names == name) < 50 else ""
        curve = np.where(names == name, values, np.nan)
        axes.plot(steps, curve, marker=marker, markersize=4, label=name.replace("$", r"\$"))
    if len(axes.lines) > 1:
        figure.legend(loc="outside right upper", frameon=False, fontsize="small")
    axes.set_title(f"last value {values[-1]:z.5g}", loc="right", fontsize="medium")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def young_modulus_figure(C: Field) -> Figure:
    """A matplotlib figure of Young's modulus by direction, for one stiffness C, ``[6, 6]``.

    It shows a surface whose distance from the origin is the modulus in that direction, and the
    sections of that surface with the three coordinate planes.
    """
    matrix = one_matrix(C)
    if young_modulus(matrix).isnan():
        raise ValueError("C is not positive semidefinite, so it has no Young's modulus")
    figure = _figure(8, 4)
    _draw_surface(figure, matrix)
    _draw_sections(figure, matrix)
    if not universal_anisotropy(matrix).isfinite():
        figure.supxlabel("The cell gives way under some stresses.", fontsize="medium")
    return figure


def _draw_surface(figure: Figure, C: Tensor) -> None:
    from matplotlib import cm, colors
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 49), np.linspace(0, 2 * np.pi, 97))
    ring = np.sin(polar)
    directions = np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(polar)], -1)
    moduli = young_modulus(C, directions).double().numpy()
    largest = moduli.max() or 1.0
    norm = colors.Normalize(min(moduli.min(), 0.99 * largest), largest)
    shades: Any = cm.ScalarMappable(norm, "viridis")
    points = directions * moduli[..., None] / largest
    patches = np.stack([points[:-1, :-1], points[1:, :-1], points[1:, 1:], points[:-1, 1:]], 2)
    patches = patches.reshape(-1, 4, 3)
    colours = shades.to_rgba(largest * np.linalg.norm(patches, axis=2).max(1))
    axes: Any = figure.add_subplot(1, 2, 1, projection="3d", proj_type="ortho", azim=35, elev=25)
    surface = Poly3DCollection(patches, facecolors=colours, edgecolors=colours, linewidths=0.3)
    axes.add_collection3d(surface)
    for name, axis in zip("xyz", np.eye(3), strict=True):
        start = young_modulus(C, name).item() / largest
        axes.plot(*np.outer(axis, [0, start]), color=shades.to_rgba(start * largest), zorder=0)
        axes.plot(*np.outer(axis, [start, 1.35]), color="black", linewidth=0.8, zorder=10)
        axes.text(*(1.48 * axis), name, ha="center", va="center", zorder=10)
    axes.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    axes.set_box_aspect((1, 1, 1), zoom=1.15)
    axes.set_axis_off()
    figure.colorbar(shades, ax=axes, location="left", shrink=0.7, label="Young's modulus")


def _draw_sections(figure: Figure, C: Tensor) -> None:
    from matplotlib.ticker import MaxNLocator

    angles = np.linspace(0, 2 * np.pi, 361)
    axes: Any = figure.add_subplot(1, 2, 2, projection="polar")
    for plane, style in (("xy", "-"), ("xz", "--"), ("yz", ":")):
        first, second = (np.eye(3)["xyz".index(name)] for name in plane)
        directions = np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second)
        moduli = young_modulus(C, directions)
        axes.plot(angles, moduli.numpy(), style, label=f"{plane[0]} (0°) to {plane[1]} (90°)")
    axes.set_ylim(0, 1.08 * axes.dataLim.ymax or 1)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5], prune="lower"))
    axes.tick_params(labelsize="small")
    axes.grid(alpha=0.4)
    figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize="small")


def _save(path: PathLike, figure: Figure) -> None:
    with replacing(path) as aside:
        figure.savefig(aside, format=Path(path).suffix[1:].lower() or "png", dpi=DPI)


def save_convergence(
    path: PathLike, history: Sequence[float] | Field, stages: Sequence[str] = ()
) -> None:
    """Write the chart of :func:`convergence_figure`, which describes the arguments.

    The path's extension selects the format.
    """
    _save(path, convergence_figure(history, stages))


def save_young_modulus(path: PathLike, C: Field) -> None:
    """Write the chart of :func:`young_modulus_figure` for one stiffness C, ``[6, 6]``.

    The path's extension selects the format.
    """
    _save(path, young_modulus_figure(C))
