"""Reads one grid of an OpenVDB file as a dense field."""

from __future__ import annotations

import math
import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._contents import Contents
from ..._errors import BadFile, damaged, option, size_text
from ..._request import Request
from ..._spacing import Spacing
from ...volume import Array, valid_edges
from .stream import ACTIVE_MASK, BLOSC, MAGIC, ZIP, Stream
from .tree import Encoding, Tree

_VERSIONS = range(222, 226)

#: The NumPy type of each OpenVDB value type. A vector has three components of that type.
SCALAR_TYPES = {"float": "<f4", "double": "<f8", "int32": "<i4", "int64": "<i8", "bool": "?"}
_TYPES = SCALAR_TYPES | {"vec3s": "<f4", "vec3d": "<f8", "vec3i": "<i4"}


@dataclass(frozen=True)
class _Grid:
    """A grid's entry in the file. One with a ``parent`` shares that grid's tree."""

    key: str
    tree_type: str
    parent: str
    start: int

    @property
    def kind(self) -> str:
        found = re.fullmatch(r"Tree_(\w+?)_5_4_3(_HalfFloat)?", self.tree_type)
        return found[1] if found else self.tree_type


def read(path: Path, request: Request) -> Contents:
    with path.open("rb") as file:
        stream = Stream(file)
        grids = _grids(stream)
        # Only scalar grids count as 3D here, so that they are preferred to the others.
        dimensions = {name: 3 * (grid.kind in SCALAR_TYPES) for name, grid in grids.items()}
        name = request.choose(dimensions, "grid")
        grid = grids[name]
        _check_kind(grid, name, request)
        compression, metadata, spacing = _grid_header(stream, grid)
        if grid.parent:
            owners = [each for each in grids.values() if each.key == grid.parent]
            if not owners or owners[0].parent or owners[0].kind != grid.kind:
                raise damaged(f"the grid {name!r} shares a tree that is not there")
            grid = owners[0]
            compression = _grid_header(stream, grid)[0]
        _check_stated_size(metadata, request)
        dtype, components = np.dtype(_TYPES[grid.kind]), 1 if grid.kind in SCALAR_TYPES else 3
        half = grid.tree_type.endswith("_HalfFloat") and dtype.kind == "f"
        tree = Tree(stream, Encoding(dtype, components, request.channel or 0, half, compression))
        low, high = cell_box(tree.active_box(), request)
        shape = (high - low).tolist()
        layout = replace(request, channel=None).layout(shape, dtype, "xyz")
        values = tree.dense(low, high)
    notes = []
    if request.shape is None and (low.any() or tree.active_count() < math.prod(shape)):
        remedy = f"; for one with void borders, state {option('shape')}"
        notes.append(
            f"the cell is the box around the active voxels, {size_text(shape)} from the index "
            f"{tuple(low.tolist())}{remedy if low.min() >= 0 else ''}"
        )
    level_set = metadata.get("class") == b"level set"
    return Contents(layout, values, spacing, name or None, notes, more={"level_set": level_set})


def cell_box(active: tuple[Array, Array] | None, request: Request) -> tuple[Array, Array]:
    """The cell's first index along each axis, and the index one past its last.

    The cell is ``active``, the bounding box of the active voxels, unless the request states a
    shape. That shape then starts at index 0.
    """
    if request.shape is None:
        if active is None:
            raise BadFile(
                "is empty: its grid has no active voxel; if the cell is all background, state its "
                f"size with {option('shape')}"
            )
        return active
    low, high = np.zeros(3, np.int64), np.array(request.shape, np.int64)
    if active is not None and ((active[0] < low).any() or (active[1] > high).any()):
        raise BadFile(
            f"has active voxels from the index {tuple(active[0].tolist())} to "
            f"{tuple((active[1] - 1).tolist())}, outside {size_text(request.shape)} voxels from "
            f"0; correct or leave out {option('shape')}"
        )
    return low, high


def _grids(stream: Stream) -> dict[str, _Grid]:
    """Read the file's header, and return the entries of its grids by name."""
    if stream.take(len(MAGIC)) != MAGIC:
        raise damaged("it does not start as an OpenVDB file does")
    version, _, _, indexed = stream.unpack("3I?")
    if version not in _VERSIONS:
        raise BadFile(
            f"is in OpenVDB's format {version}, and only {_VERSIONS[0]} to {_VERSIONS[-1]} can be "
            "read; save it again with OpenVDB 3 to 12"
        )
    stream.take(36)  # its UUID
    stream.metadata()
    count, grids = stream.count(), {}
    if count > 1 and not indexed:
        raise BadFile("is a stream of several grids with no index; save it again as a file")
    for _ in range(count):
        key, tree_type, parent = stream.text(), stream.text(), stream.text()
        _, _, end = stream.unpack("3q")
        # Grids of one name are told apart by a number after a separator.
        name, _, number = key.partition("\x1e")
        name = f"{name}[{number}]" if name in grids else name
        grids[name] = _Grid(key, tree_type, parent, stream.position)
        if indexed:
            if end < stream.position:
                raise damaged("a grid ends before it starts")
            stream.seek(end)
    return grids


def _check_kind(grid: _Grid, name: str, request: Request) -> None:
    if grid.kind not in _TYPES:
        what = "a point grid" if grid.kind.startswith("pt") else "a grid"
        raise BadFile(
            f"holds {what}, {name[:80]!r}, of the type {grid.tree_type[:80]!r}, which is not a "
            "field of numbers; convert it to a float grid"
        )
    if grid.kind not in SCALAR_TYPES and request.channel not in range(3):
        raise BadFile(
            f"holds a vector grid, {name[:80]!r}, of the type {grid.kind}; give a float grid, or "
            f"choose a component with {option('channel', '0 to 2')}"
        )
    if grid.kind in SCALAR_TYPES and request.channel:
        raise BadFile(f"holds a scalar grid; leave out {option('channel')}")


def _grid_header(stream: Stream, grid: _Grid) -> tuple[int, dict[str, bytes], Spacing]:
    """Read what precedes a grid's tree: compression flags, metadata and :func:`_transform`."""
    stream.seek(grid.start)
    compression = stream.count()
    if compression & ~(ZIP | ACTIVE_MASK | BLOSC):
        raise damaged("a grid's compression is unknown")
    return compression, stream.metadata(), _transform(stream)


def _transform(stream: Stream) -> Spacing:
    kind = stream.text().removeprefix("Uniform")
    if kind in ("ScaleTranslateMap", "TranslationMap"):
        stream.unpack("3d")
    if kind in ("ScaleMap", "ScaleTranslateMap"):
        matrix = np.diag(stream.unpack("15d")[:3])  # the other 12 follow from these scales
    elif kind in ("AffineMap", "UnitaryMap"):
        matrix = np.reshape(stream.unpack("16d"), (4, 4))[:3, :3]
    elif kind == "TranslationMap":
        matrix = np.eye(3)
    else:
        raise BadFile(f"has a transform of the type {kind[:40]!r}; resample it to a regular grid")
    if valid_edges([math.hypot(*row) for row in matrix.tolist()]) is None:
        raise damaged("its voxel size is not a positive number")
    return Spacing.of_steps(matrix, "the grid's transform", stored="xyz")


def _check_stated_size(metadata: dict[str, bytes], request: Request) -> None:
    """Check the bounding box in the metadata against the size limit, before reading the tree."""
    box = metadata.get("file_bbox_min", b"") + metadata.get("file_bbox_max", b"")
    if len(box) == 24:
        corners = struct.unpack("<6i", box)
        request.check_size([max(0, corners[axis + 3] - corners[axis] + 1) for axis in range(3)], 1)
