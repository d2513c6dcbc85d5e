"""From the values in a file to the cell that is solved or drawn."""

from __future__ import annotations

import argparse
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch

from .._distributed.ranks import ALONE, Ranks
from .._distributed.slabs import Slabs
from .._solver.slabs.reduction import SlabReduction
from ..geometry.connectivity import pieces_of
from ..io import Volume
from ..io._request import size_text
from ..io.volume import Array
from . import labels, meaning, source
from .assignment import Assignment
from .options import finite_number, positive_number
from .phases import Phase


@dataclass(frozen=True, eq=False)
class Cell:
    """A periodic cell.

    Attributes:
        density: ``[x, y, z]``; boolean, unless ``--penalty`` asked for densities.
        voxel_size: a voxel's edges, if they are known.
        mirrored: whether it was made periodic by reflection, and so has three mirror planes.
        labels: ``[x, y, z]``, if the materials go by label. ``density`` is then all but the void.
        phases: what each label is made of.
        fractions: each label's share of the volume.
        ranks: if there are several, the arrays are this rank's slab, and all else is the whole
            cell's. Every rank must then ask for the same properties, in the same order.
    """

    density: Array
    voxel_size: tuple[float, ...] | None
    mirrored: bool
    notes: tuple[str, ...]
    labels: Array | None = None
    phases: Mapping[int, Phase] = field(default_factory=dict)
    fractions: Mapping[int, float] = field(default_factory=dict)
    ranks: Ranks = ALONE

    @functools.cached_property
    def slabs(self) -> Slabs:
        return Slabs.holding(len(self.density), self.ranks)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.slabs.planes, *self.density.shape[1:])

    @property
    def size(self) -> tuple[float, ...] | None:
        return Volume(np.broadcast_to(0, self.shape), voxel_size=self.voxel_size).cell_size

    @property
    def solid(self) -> Array:
        """The voxels that a mesh or a picture shows."""
        return self.density if self.density.dtype == bool else self.density >= 0.5

    @functools.cached_property
    def volume(self) -> float:
        totals = self.ranks.all_gather(float(self.density.sum(dtype=np.float64)))
        return math.fsum(totals) / math.prod(self.shape)

    def gathered(self) -> Cell:
        """On rank 0 the whole cell, to be drawn. The others keep their slab."""
        density, labels = (
            None if each is None else source.gathered(each, self.slabs)
            for each in (self.solid if self.slabs.cut else self.density, self.labels)
        )
        if density is None:
            return self
        return dataclasses.replace(self, density=density, labels=labels, ranks=ALONE)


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


def from_volume(
    volume: Volume,
    options: argparse.Namespace,
    assigned: Assignment | None = None,
    ranks: Ranks = ALONE,
) -> Cell:
    """The cell that the flags describe. One with no materials ``assigned`` is only drawn."""
    values = source.cropped(volume.values, options.crop, ranks)
    _refuse_nan(values, Slabs.holding(len(values), ranks), options.file)
    survey, by_label = meaning.Survey.of(volume.values, ranks), bool(assigned and assigned.by_label)
    rule = meaning.rule_of(survey, volume.level_set, options, by_label, drawn=assigned is None)
    if rule is None:
        raise ValueError(meaning.unclear(volume, survey, options.file, assigned, ranks))
    notes = [*volume.notes, *(assigned.notes if assigned else ())]
    if options.threshold is not None and not survey.low <= rule.level <= survey.high:
        notes.append(f"the threshold is outside the values, which run {survey.span}")
    elif options.threshold is None and rule.kind == "above":
        notes.append(
            f"densities of 0.5 and above are solid, which is {(values >= 0.5).mean():.1%} of the "
            f"cell where the mean density is {values.mean():.1%}; --threshold sets another level"
        )
    voxels = rule.apply(values)
    whole = functools.partial(source.mirrored, ranks=ranks) if options.mirror else np.asarray
    if assigned is None or not by_label:
        return Cell(whole(voxels), volume.voxel_size, options.mirror, tuple(notes), ranks=ranks)
    if (counts := labels.count(voxels, ranks)) is None:
        raise ValueError(
            f"{options.file} has values {survey.span} that are not whole numbers, so they are no "
            "labels; --threshold T gives those of T and above the label 1, and the rest 0"
        )
    part = "the crop of " * bool(options.crop) + options.file
    phases = assigned.phases(counts, part + ", once cut at its threshold," * (rule.kind != "label"))
    # A pore that conducts is still void beside a stiffness.
    solid = "material" if "material" in assigned.given else "conductivity"
    void = np.array([n for n in phases if getattr(phases[n], solid) is None], voxels.dtype)
    return Cell(
        whole(np.isin(voxels, void, invert=True)),
        volume.voxel_size,
        options.mirror,
        (*notes, *assigned.unused(counts)),
        whole(voxels),
        phases,
        {label: counts[label] / counts.total() for label in phases},
        ranks,
    )


def _refuse_nan(values: Array, slabs: Slabs, name: str) -> None:
    with slabs.ranks.together():
        if values.dtype.kind == "f" and np.isnan(values).any():
            x, y, z = map(int, np.unravel_index(np.isnan(values).argmax(), values.shape))
            raise ValueError(
                f"{name} has NaN at {[slabs.first + x, y, z]}; replace it, or leave it out "
                "with --crop"
            )


def remarks(cell: Cell) -> Iterator[str]:
    """What a reader of the cell's properties should know about the cell."""
    yield from cell.notes
    if cell.voxel_size is not None and len(set(cell.voxel_size)) > 1:
        yield f"the voxels are not cubes: {' x '.join(f'{h:.6g}' for h in cell.voxel_size)}"
    porous = cell.ranks.any(not cell.density.all())
    if not cell.volume:
        remedy = "see --threshold and --invert" if cell.labels is None else "every label is void"
        yield f"no voxel is solid; {remedy}"
    elif porous and (loose := _loose_share(cell)) >= 0.01:
        yield f"{loose:.0%} of the solid is in loose pieces, which span no axis"
    if cell.mirrored:
        yield f"mirrored to {size_text(cell.shape)} voxels, which makes it orthotropic"
        return
    voxels = cell.solid if cell.labels is None else cell.labels
    if seams := [name for axis, name in enumerate("xyz") if _has_seam(voxels, axis, cell.slabs)]:
        effect = "it comes out too soft" if porous else "its phases are cut off there"
        yield (
            f"opposite faces do not match along {', '.join(seams)}; if this is a scan and not a "
            f"periodic cell, {effect} without --mirror"
        )


def _loose_share(cell: Cell) -> float:
    """How much of the solid is in pieces that span no axis."""
    symmetry = "reflect3" if cell.mirrored else None
    mask = (
        SlabReduction(symmetry, cell.shape, ranks=cell.ranks)
        .reduce(torch.from_numpy(cell.density > 0))
        .numpy()
    )
    pieces = pieces_of(mask, cell.mirrored, Slabs.holding(len(mask), cell.ranks))
    return float(pieces.sizes[~pieces.spans.any(1)].sum() / pieces.sizes.sum())


def _has_seam(voxels: Array, axis: int, slabs: Slabs) -> bool:
    """Whether the last slice differs from the first far more than any slice from its neighbour."""
    layers = np.moveaxis(voxels, axis, 0)
    before = layers[-1]
    if axis == 0:
        wanted = [[(span.start - 1) % slabs.planes] for span in slabs.spans]
        before = source.taken(voxels, slabs, wanted)[0]
    pairs = itertools.pairwise([before, *layers])
    every = slabs.ranks.all_gather([int(np.count_nonzero(a != b)) for a, b in pairs])
    steps = np.sum(every, 0) if axis else np.concatenate(every)
    return len(steps) > 2 and bool(steps[0] > 2 * max(steps[1:]))
