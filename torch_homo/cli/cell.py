"""From the values in a file to the cell that is solved or drawn."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..io import Volume
from ..io.request import size_text
from ..io.volume import Array
from ..pieces import pieces_of
from . import source
from .options import finite_number, positive_number


@dataclass(frozen=True, eq=False)
class Cell:
    """A periodic cell.

    Attributes:
        density: ``[x, y, z]``; boolean, unless ``--penalty`` asked for densities.
        voxel_size: a voxel's edges, if they are known.
        mirrored: whether it was made periodic by reflection, and so has three mirror planes.
    """

    density: Array
    voxel_size: tuple[float, ...] | None
    mirrored: bool
    notes: tuple[str, ...]

    @property
    def size(self) -> tuple[float, ...] | None:
        return Volume(self.density, voxel_size=self.voxel_size).cell_size

    @property
    def solid(self) -> Array:
        """The voxels that a mesh or a picture shows."""
        return self.density if self.density.dtype == bool else self.density >= 0.5

    @property
    def volume(self) -> float:
        return float(self.density.mean(dtype=np.float64))


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what is solid")
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--threshold",
        type=finite_number,
        metavar="T",
        help="values of T and above are solid; in a level set, those below T",
    )
    either.add_argument(
        "--penalty",
        type=positive_number,
        metavar="P",
        help="take values from 0 to 1 as densities, with the stiffness density^P (SIMP has 3)",
    )
    group.add_argument("--invert", action="store_true", help="swap solid and void")


def from_volume(volume: Volume, options: argparse.Namespace, drawn: bool = False) -> Cell:
    """The cell that the flags describe. One that is only ``drawn`` may be cut at a density of 0.5.

    The whole file decides what its values mean, so that a crop cannot change that.
    """
    values = source.cropped(volume.values, options.crop)
    if values.dtype.kind == "f" and np.isnan(values).any():
        where = np.unravel_index(np.isnan(values).argmax(), values.shape)
        raise ValueError(
            f"{options.file} has NaN at {list(map(int, where))}; replace it, or leave it out "
            "with --crop"
        )
    notes = list(volume.notes)
    if volume.analysis == "elasticity" and volume.materials and not drawn:
        notes.append("the sidecar's materials are not used: the cell is one solid, and void")
    low, high = float(np.nanmin(volume.values)), float(np.nanmax(volume.values))
    is_density = not volume.level_set and 0 <= low <= high <= 1
    if options.penalty is not None:
        if not is_density:
            what = "is a level set" if volume.level_set else f"has values from {low:g} to {high:g}"
            raise ValueError(
                f"--penalty needs densities from 0 to 1, but {options.file} {what}; use --threshold"
            )
        density = values if values.dtype.kind == "f" else values != 0
    elif options.threshold is not None or volume.level_set:
        level = options.threshold or 0.0
        density = values < level if volume.level_set else values >= level
        if options.threshold is not None and not low <= level <= high:
            notes.append(f"the threshold is outside the values, which run from {low:g} to {high:g}")
    elif _is_binary(volume.values, high):
        density = values != 0
    elif drawn and is_density:
        density = values >= 0.5
        notes.append(
            f"densities of 0.5 and above are solid, which is {density.mean():.1%} of the cell "
            f"where the mean density is {values.mean():.1%}; --threshold sets another level"
        )
    else:
        raise ValueError(_needs_threshold(volume, options.file, low, high))
    if options.invert:
        density = ~density if density.dtype == bool else 1 - density
    if options.mirror:
        density = source.mirrored(density)
    return Cell(density, volume.voxel_size, options.mirror, tuple(notes))


def remarks(cell: Cell) -> Iterator[str]:
    """What a reader of the cell's stiffness should know about the cell."""
    yield from cell.notes
    if cell.voxel_size is not None and len(set(cell.voxel_size)) > 1:
        yield f"the voxels are not cubes: {' x '.join(f'{h:.6g}' for h in cell.voxel_size)}"
    if not cell.density.any():
        yield "no voxel is solid; see --threshold and --invert"
    elif (loose := _loose_share(cell)) >= 0.01:
        yield f"{loose:.0%} of the solid is in loose pieces, which span no axis"
    if cell.mirrored:
        yield f"mirrored to {size_text(cell.density.shape)} voxels, which makes C orthotropic"
    elif seams := [name for axis, name in enumerate("xyz") if _has_seam(cell.solid, axis)]:
        yield (
            f"opposite faces do not match along {', '.join(seams)}; if this is a scan and not a "
            "periodic cell, it comes out too soft without --mirror"
        )


def _is_binary(values: Array, high: float) -> bool:
    """Whether the values are 0 and one other, which is not a density between 0 and 1."""
    return (high == 0 or high >= 1) and not ((values != 0) & (values < high)).any()


def _needs_threshold(volume: Volume, name: str, low: float, high: float) -> str:
    values, span = volume.values, f"from {low:g} to {high:g}"
    if 0 <= low <= high <= 1:
        return (
            f"{name} is grey, with densities {span}; pass --threshold 0.5 to make it solid and "
            "void, or --penalty P to give each voxel the stiffness density^P"
        )
    if low < high and not ((values > low) & (values < high)).any():
        return (
            f"{name} has the two labels {low:g} and {high:g}; pass --threshold {high:g} to make "
            f"{high:g} solid and {low:g} void, and --invert too for the opposite"
        )
    signed = "; for a level set that is negative inside, --threshold 0 --invert" * (low < 0 < high)
    return (
        f"{name} is grey, with values {span}; pass --threshold T to make those of T and above "
        f"solid{signed}"
    )


def _loose_share(cell: Cell) -> float:
    """How much of the solid is in pieces that span no axis."""
    x, y, z = (n // 2 if cell.mirrored else n for n in cell.density.shape)
    pieces = pieces_of(cell.density[:x, :y, :z] > 0, cell.mirrored)
    return float(pieces.sizes[~pieces.spans.any(1)].sum() / pieces.sizes.sum())


def _has_seam(solid: Array, axis: int) -> bool:
    """Whether the last slice differs from the first far more than any slice from its neighbour."""
    layers = np.moveaxis(solid, axis, 0)
    steps = [np.count_nonzero(layers[index] != layers[index - 1]) for index in range(len(layers))]
    return len(layers) > 2 and bool(steps[0] > 2 * max(steps[1:]))
