"""A voxel's size, unit and directions: from what a file states to what a ``Volume`` reports."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._errors import BadFile
from .volume import Array, Volume, valid_edges

#: The length of each unit in metres.
METRES = {"km": 1e3, "m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
METRES |= {"angstrom": 1e-10, "pm": 1e-12, "inch": 0.0254}
_SPELLINGS = {
    r"\\u00b5|\N{GREEK SMALL LETTER MU}|micro(?=m)": "u",
    r"^microns?$": "um",
    r"met(er|re)s?$": "m",
    r"^([kdcmnp])(ilo|eci|enti|illi|ano|ico)": r"\1",
    r"^(\\u00c5|\xe5|a|[a\xe5]ngstr[o\xf6]ms?)$": "angstrom",
    r"^in(ches)?$": "inch",
    r"^(pixels?|px|voxels?|unknown)$": "",
}
#: Headers round their directions, so axes count as square, or as aligned, within this.
_ROUNDING = 1e-3
SET_IT = "--voxel-size sets it (cell_size in Python)"


def unit_named(text: object) -> str | None:
    """A unit as ``METRES`` spells it, or as the file does if it is none of those."""
    name = unicodedata.normalize("NFKC", str(text or "")).strip().lower()
    for pattern, replacement in _SPELLINGS.items():
        name = re.sub(pattern, replacement, name)
    return name[:20] or None


@dataclass(frozen=True)
class Spacing:
    """What a file states about its voxels. A reader passes it on without checking it.

    Attributes:
        lengths: the edges along the file's x, y and z, as numbers or text, or one edge for a cube.
            A file may leave z out, or give None for it.
        source: where the file states them, for the user: "the ImageJ metadata".
        units: the unit of all edges, or of each.
        directions: a row for each of x, y and z, with its direction in the file's space.
        stored: the order in which the file stores these axes, slowest first. If the user names the
            stored axes otherwise, each edge follows its axis. None if the file leaves that open.
        space: the words for that space in a note.
    """

    lengths: Any
    source: str
    units: str | Sequence[str | None] | None = None
    directions: Any = None
    stored: str | None = "zyx"
    space: str = "space"

    @classmethod
    def of_steps(cls, steps: Any, source: str, units: Any = None, stored: str = "zyx") -> Spacing:
        """From the vector that leads to the next voxel along each of x, y and z."""
        rows = np.asarray(steps, np.float64)
        return cls(np.hypot.reduce(rows, 1), source, units, rows, stored)

    def resolved(self, labels: str) -> tuple[dict[str, Any], list[str]]:
        """The attributes of a ``Volume`` whose stored axes are ``labels``, and notes on them."""
        stored = "".join(axis for axis in self.stored or labels if axis in labels)
        named = dict(zip(labels, stored, strict=False))
        axes = ["xyz".index(named.get(axis, axis)) for axis in "xyz"]
        lengths, unit, notes = self._in_one_unit()
        if (edges := valid_edges(lengths)) is None:
            stated = " ".join(str(np.asarray(self.lengths, object).ravel()[:4].tolist()).split())
            units = f" in {self.units}" if self.units else ""
            return {}, [
                f"the voxel size in {self.source}, {(stated + units)[:100]}, is not three lengths "
                f"in known units, so the voxels are taken as cubes; {SET_IT}"
            ]
        found: dict[str, Any] = {"voxel_size": tuple(edges[axis] for axis in axes), "unit": unit}
        if self.directions is not None:
            rows = _square_axes(self.directions)[axes]
            notes += _on_directions(rows, self.space)
            found["directions"] = tuple(map(tuple, rows.tolist()))
        return found | {"voxel_size_source": self.source}, notes

    def in_lps(self, signs: Sequence[float]) -> Spacing:
        """The same in ITK's space, from one whose axes point along it with these ``signs``."""
        space = "space (as in DICOM: X to the left, Y to the back, Z to the head)"
        return replace(self, directions=np.multiply(self.directions, signs), space=space)

    def _in_one_unit(self) -> tuple[Array | None, str | None, list[str]]:
        """The three edges in the unit of the first, that unit, and any note."""
        lengths = list(np.asarray(self.lengths, object).ravel())
        lengths = {1: lengths * 3, 2: [*lengths, None]}.get(len(lengths), lengths)
        given = [self.units] * 3 if isinstance(self.units, str | None) else self.units
        units, notes = [unit_named(unit) for unit in (*given, None)[:3]], []
        if len(lengths) == 3 and lengths[2] is None:
            lengths[2], units[2] = lengths[0], units[0]
            notes = [
                f"the distance of the slices is not in {self.source}, and is taken as a voxel's "
                f"width; {SET_IT}"
            ]
        with contextlib.suppress(TypeError, ValueError, KeyError):
            scales = [
                1 if u == units[0] else METRES[u or ""] / METRES[units[0] or ""] for u in units
            ]
            edges = [_times(h, scale) for h, scale in zip(lengths, scales, strict=True)]
            return np.array(edges), units[0], notes
        return None, None, []


def _square_axes(directions: Any) -> Array:
    """The directions of x, y and z as unit vectors. Raises unless they are at right angles."""
    rows = np.array(directions, np.float64)
    if rows.shape == (2, 2):
        rows = np.pad(rows, (0, 1)) + np.diag([0, 0, 1])
    with np.errstate(all="ignore"):
        rows /= np.hypot.reduce(rows, -1, keepdims=True)
    if rows.shape != (3, 3) or not np.allclose(rows @ rows.T, np.eye(3), atol=_ROUNDING):
        raise BadFile("has sheared voxels; resample it to a regular grid")
    return rows + 0.0  # without negative zeros


def _on_directions(rows: Array, space: str) -> list[str]:
    if np.allclose(rows, np.eye(3), atol=_ROUNDING):
        return []
    named = (
        f"{'+-'[int(row.sum() < 0)]}{'XYZ'[abs(row).argmax()]}"
        if np.count_nonzero(abs(row) > _ROUNDING) == 1
        else f"({', '.join(f'{x:.3f}' for x in row)})"
        for row in rows
    )
    how = "mirrored" if np.linalg.det(rows) < 0 else "turned"
    return [
        f"the grid is {how} in {space}; x, y and z here are its own axes, and point along "
        + ", ".join(named)
    ]


def in_unit(volume: Volume, unit: str) -> tuple[list[float], str | None]:
    """The voxel's edges for a file that has this ``unit``, and the unit if the edges had one."""
    known = volume.unit in METRES and volume.voxel_size
    scale = METRES[volume.unit or unit] / METRES[unit] if known else 1
    return [_times(h, scale) for h in volume.voxel_size or (1, 1, 1)], unit if known else None


def _times(length: Any, scale: float) -> float:
    """Rounded, so that 1000 nm are exactly 1 um."""
    return float(length) if scale == 1 else float(f"{float(length) * scale:.14g}")
