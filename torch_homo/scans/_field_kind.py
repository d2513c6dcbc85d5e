"""What kind of field a scan is: binary, labels, densities, a level set or grey values.

The kind is decided on the whole scan, so that a crop cannot change what a value means.
"""

from __future__ import annotations

import numpy as np

from ..io.volume import Array, Volume
from . import _labels
from ._assignment import Assignment
from ._otsu import otsu
from ._slabs import Layout

#: A scan with more distinct whole numbers than this is more likely grey than labelled.
_MOST_LABELS = 32


def automatic_threshold(scan: Volume, part: Array, layout: Layout) -> tuple[float, str]:
    """Otsu's threshold for the cropped ``part`` of a scan, and a note that gives it."""
    if scan.level_set:
        raise ValueError("the scan is a level set, whose surface is at 0; leave out threshold=")
    if (cut := otsu(part, layout)) is None:
        raise ValueError(
            "the scan has one value only, so Otsu's method finds no threshold; give one"
        )
    return (
        cut.threshold,
        f"Otsu's threshold is {cut.threshold:g}; {cut.share:.1%} of the voxels reach it",
    )


def interpret(
    scan: Volume,
    part: Array,
    threshold: float | None,
    penalty: float | None,
    materials: Assignment,
    layout: Layout,
) -> tuple[Array, list[str]]:
    """The cropped ``part`` of a scan as booleans, densities or labels, and any notes on that."""
    _refuse_nan(part, layout)
    ends = layout.collect([float(end.reduce(scan.values, None)) for end in (np.fmin, np.fmax)])
    low, high = float(np.fmin.reduce(ends, None)), float(np.fmax.reduce(ends, None))
    span, densities = f"from {low:g} to {high:g}", 0 <= low <= high <= 1
    if penalty:
        if scan.level_set or not densities:
            what = "is a level set" if scan.level_set else f"has values {span}"
            raise ValueError(
                f"penalty= needs densities from 0 to 1, but the scan {what}; use threshold="
            )
        return part if part.dtype.kind == "f" else part != 0, []
    if threshold is not None:
        solid = part < threshold if scan.level_set else part >= threshold
        outside = f"the threshold is outside the values, which run {span}"
        return solid, [] if low <= threshold <= high else [outside]
    if scan.level_set:
        return part < 0, []
    if materials.by_label:
        if not _labels.are_whole(part, layout):
            raise ValueError(
                f"the scan has values {span} that are not whole numbers, so they are no labels; "
                "threshold=T gives those of T and above the label 1, and the rest 0"
            )
        return part, []
    if _is_binary(scan.values, high, layout):
        return part != 0, []
    if not densities:
        raise ValueError(_labels_or_grey(scan.values, span, low < 0 < high, materials, layout))
    if materials.physics:
        raise ValueError(
            f"the scan is grey, with densities {span}; pass threshold=0.5 to make it solid and "
            "void, or penalty=P to give each voxel the stiffness density^P"
        )
    solid = part >= 0.5  # good enough for a cell that is only drawn, and not solved
    return solid, [
        f"densities of 0.5 and above are solid, which is {solid.mean():.1%} of the cell where the "
        f"mean density is {part.mean():.1%}; threshold= sets another level"
    ]


def _refuse_nan(part: Array, layout: Layout) -> None:
    offset = layout.slabs(part).first
    with layout.together():
        if part.dtype.kind == "f" and np.isnan(part).any():
            x, y, z = map(int, np.unravel_index(np.isnan(part).argmax(), part.shape))
            raise ValueError(
                f"the scan has NaN at {[offset + x, y, z]}; replace it, or leave it out with crop="
            )


def _is_binary(values: Array, high: float, layout: Layout) -> bool:
    """Whether the values are only 0 and their greatest, and that is no density between 0 and 1."""
    planes = values if values.flags.c_contiguous else values.T
    others = any(((plane != 0) & (plane < high)).any() for plane in planes)
    return (high == 0 or high >= 1) and not any(layout.collect(others))


def _labels_or_grey(
    values: Array, span: str, signed: bool, materials: Assignment, layout: Layout
) -> str:
    """The error for values that may be labels or grey levels, with the remedy for either."""
    found = _labels.fractions(values, layout) if _labels.are_whole(values, layout) else {}
    needed = " and ".join(f"{name}={{LABEL: ...}}" for name in materials.needs or ["material"])
    if len(found) == 2:
        low, high = found
        return (
            f"the scan has the two labels {low} and {high}; pass {needed} for each, or "
            f"threshold={high} to make {high} solid and {low} void, and invert=True too for the "
            "opposite"
        )
    cut = "threshold=T to make those of T and above solid"
    if signed:
        cut += "; for a level set that is negative inside, threshold=0, invert=True"
    if 0 < len(found) <= _MOST_LABELS:
        return f"the scan has the {_labels.named(found)}; pass {needed} for each, or {cut}"
    labelled = f"; if they are the {_labels.named(found)}, pass {needed} for each" if found else ""
    if suggested := otsu(values, layout):
        cut += (
            f", or threshold='otsu' for {suggested.threshold:g}, which makes "
            f"{suggested.share:.1%} of the whole scan solid"
        )
    return f"the scan is grey, with values {span}; pass {cut}{labelled}"
