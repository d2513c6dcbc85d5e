"""What a user should know about a cell before trusting its effective properties."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..geometry._shares import is_seam
from ..io._errors import size_text
from ..io.volume import Array
from ._slabs import Layout

#: A smaller share of the solid in loose pieces is not worth a note.
_LOOSE_SHARE = 0.01


def on_geometry(
    density: Array, labels: Array | None, mirrored: bool, layout: Layout
) -> Iterator[str]:
    """Notes on solid that carries no load, and on whether the cell is periodic."""
    porous, solid = not all(layout.collect(bool(density.all()))), density > 0
    if not any(layout.collect(bool(solid.any()))):
        remedy = "see threshold= and invert=" if labels is None else "every label is void"
        yield f"no voxel is solid; {remedy}"
    elif porous and (loose := layout.loose_share(solid, mirrored)) >= _LOOSE_SHARE:
        yield f"{loose:.0%} of the solid is in loose pieces, which span no axis"
    if mirrored:
        yield f"mirrored to {size_text(layout.shape(solid))} voxels, which makes it orthotropic"
        return
    voxels = density >= 0.5 if labels is None else labels
    if seams := [name for axis, name in enumerate("xyz") if _has_seam(voxels, axis, layout)]:
        effect = "it comes out too soft" if porous else "its phases are cut off there"
        yield (
            f"opposite faces do not match along {', '.join(seams)}; if this is a scan and not a "
            f"periodic cell, {effect} without mirror=True"
        )


def _has_seam(voxels: Array, axis: int, layout: Layout) -> bool:
    """Whether the two faces across ``axis`` differ far more than any two neighbouring planes do."""
    planes = np.moveaxis(voxels, axis, 0)
    before = planes[-1] if axis else layout.plane_before(voxels)
    pairs = itertools.pairwise([before, *planes])
    parts = layout.collect([int(np.count_nonzero(a != b)) for a, b in pairs])
    changes = np.sum(parts, 0) if axis else np.concatenate(parts)  # parts follow each other along x
    return is_seam(changes.tolist())
