"""Writes the surface of a cell as an STL, OBJ or PLY mesh."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from .._core import arguments, memory
from .._core.arguments import Field
from .._core.atomic import PathLike, replacing
from ..geometry._decimation import decimated
from ..geometry._smoothing import SMOOTHING_BYTES, count_faces, smooth_surface, with_volume
from ..geometry._surface import surface
from ..geometry._types import Integers, Mask
from .volume import Array, CellSize, lengths

_TITLE = "torch_homo cell"
#: With more voxels along an axis, float32 could not resolve the gap between the vertices of a
#: corner contact.
_MAX_VOXELS_PER_AXIS = 8192
_CHUNK = 1 << 17
#: The peak memory of ``surface``, in bytes per voxel and per boundary face.
_VOXEL_BYTES, _FACE_BYTES = 7, 320


def _chunks(rows: Array) -> Iterator[Array]:
    return (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))


def _stl(points: Array, triangles: Integers) -> Iterator[bytes]:
    yield _TITLE.encode().ljust(80) + len(triangles).to_bytes(4, "little")
    for chunk in _chunks(triangles):
        records = np.zeros(len(chunk), [("normal", "<f4", 3), ("at", "<f4", (3, 3)), ("", "<u2")])
        records["at"] = points[chunk]
        a, b, c = points[chunk.T].astype(np.float64)
        normals = np.cross(b - a, c - a)
        records["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        yield records.tobytes()


def _obj(points: Array, triangles: Integers) -> Iterator[bytes]:
    yield f"# {_TITLE}\n".encode()
    for line, rows in ((b"v %.9g %.9g %.9g\n", points), (b"f %d %d %d\n", triangles + 1)):
        for chunk in _chunks(rows):
            yield line * len(chunk) % tuple(chunk.ravel().tolist())


def _ply(points: Array, triangles: Integers) -> Iterator[bytes]:
    yield (
        f"ply\nformat binary_little_endian 1.0\ncomment {_TITLE}\n"
        f"element vertex {len(points)}\nproperty float x\nproperty float y\nproperty float z\n"
        f"element face {len(triangles)}\nproperty list uchar int vertex_indices\nend_header\n"
    ).encode()
    yield points.astype("<f4").tobytes()
    records = np.empty(len(triangles), [("count", "u1"), ("vertices", "<i4", 3)])
    records["count"], records["vertices"] = 3, triangles
    yield records.tobytes()


#: Each writer yields the bytes of a file, from float32 vertices and triangles, both ``[n, 3]``.
_WRITERS = {".stl": _stl, ".obj": _obj, ".ply": _ply}
SUFFIXES = tuple(_WRITERS)


def save_mesh(
    path: PathLike,
    field: Field,
    *,
    tiles: int | Sequence[int] = 1,
    size: CellSize = None,
    smooth: bool = False,
) -> None:
    """Write the surface of the solid voxels as a closed triangle mesh.

    The mesh is capped where the solid meets the faces of the block.

    Args:
        path: a name that ends in ``.stl``, ``.obj`` or ``.ply``.
        field: one cell, ``[x, y, z]``. Voxels above 0.5 are solid.
        tiles: the number of cells in the block along x, y and z, or one number for all three.
        size: the three edges of one cell, or just its longest edge. By default a voxel has edges of
            length 1.
        smooth: write the smooth periodic surface that the voxels stand for, with the same volume
            and topology. By default the mesh follows the voxels' faces.
    """
    writer = _WRITERS.get(Path(path).suffix.lower())
    if writer is None:
        raise ValueError(f"a mesh's name must end in {', '.join(SUFFIXES)}, unlike {str(path)!r}")
    solid = solid_of(field).cpu().numpy()
    counts, voxel = arguments.grid_shape(tiles, "tiles"), _voxel_size(size, solid.shape)
    if not solid.any():
        raise ValueError(
            "no voxel is above 0.5, so the mesh would be empty; pass field > threshold, "
            "or binarize(field, volume)"
        )
    _check_size(solid, counts, smooth)
    points, triangles = (_smooth if smooth else surface)(np.tile(solid, counts))
    with replacing(path) as aside, open(aside, "wb") as file:
        file.writelines(writer((points * voxel).astype(np.float32), triangles))


def _smooth(solid: Mask) -> tuple[Array, Integers]:
    return with_volume(decimated(smooth_surface(solid)), float(np.count_nonzero(solid)))[:2]


def solid_of(field: Field) -> torch.Tensor:
    """Booleans ``[x, y, z]``: the voxels above 0.5 of ``field``, which must be one cell."""
    arguments.one_cell(field, "field")
    values = arguments.as_tensor(field).detach()
    if not values.is_floating_point():
        return values > 0 if values.dtype.is_signed else values.bool()
    arguments.check_values(values.float() if values.itemsize < 4 else values, "field")
    return values > 0.5


def _voxel_size(size: CellSize, shape: Sequence[int]) -> Array:
    """A voxel's three edges, given the cell's three edges or its longest edge."""
    if size is None:
        return np.ones(3)
    edges = lengths(size, "size")
    if not 1e-20 < edges.min() <= edges.max() < 1e20:
        raise ValueError(f"size must lie between 1e-20 and 1e20, not {size!r}; use another unit")
    return edges / (shape if len(edges) == 3 else [max(shape)] * 3)


def _check_size(solid: Mask, counts: Sequence[int], smooth: bool) -> None:
    """Raise if the mesh of ``counts`` tiles would be too fine for float32, or exceed memory."""
    shape = tuple(n * count for n, count in zip(solid.shape, counts, strict=True))
    what, remedy = f"the mesh of {shape} voxels", "use fewer tiles or a coarser cell"
    if max(shape) > _MAX_VOXELS_PER_AXIS:
        raise ValueError(f"{what} has more than {_MAX_VOXELS_PER_AXIS} along an axis; {remedy}")
    face_bytes = SMOOTHING_BYTES if smooth else _FACE_BYTES
    needed = math.prod(counts) * (_VOXEL_BYTES * solid.size + face_bytes * count_faces(solid))
    memory.require(needed, memory.HOST, what, remedy)
