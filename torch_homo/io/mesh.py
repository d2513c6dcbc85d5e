"""A cell's surface as STL, OBJ or PLY."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .._core import arguments, memory
from .._core.arguments import Field
from .._core.atomic import replacing
from ..geometry._surface import surface

_Points = NDArray[np.float32]
_Triangles = NDArray[np.int32]

_TITLE = "torch_homo cell"
#: Beyond this many voxels along an axis, float32 could not keep a split vertex's copies apart.
_MOST_VOXELS = 8192
_CHUNK = 1 << 17
#: The most that ``surface`` holds for each voxel and for each face.
_VOXEL_BYTES, _FACE_BYTES = 7, 320


def _chunks(rows: NDArray[Any]) -> Iterator[NDArray[Any]]:
    return (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))


def _stl(points: _Points, triangles: _Triangles) -> Iterator[bytes]:
    yield _TITLE.encode().ljust(80) + len(triangles).to_bytes(4, "little")
    for chunk in _chunks(triangles):
        records = np.zeros(len(chunk), [("normal", "<f4", 3), ("at", "<f4", (3, 3)), ("", "<u2")])
        records["at"] = points[chunk]
        a, b, c = points[chunk.T].astype(np.float64)
        normals = np.cross(b - a, c - a)
        records["normal"] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        yield records.tobytes()


def _obj(points: _Points, triangles: _Triangles) -> Iterator[bytes]:
    yield f"# {_TITLE}\n".encode()
    for line, rows in ((b"v %.9g %.9g %.9g\n", points), (b"f %d %d %d\n", triangles + 1)):
        for chunk in _chunks(rows):
            yield line * len(chunk) % tuple(chunk.ravel().tolist())


def _ply(points: _Points, triangles: _Triangles) -> Iterator[bytes]:
    yield (
        f"ply\nformat binary_little_endian 1.0\ncomment {_TITLE}\n"
        f"element vertex {len(points)}\nproperty float x\nproperty float y\nproperty float z\n"
        f"element face {len(triangles)}\nproperty list uchar int vertex_indices\nend_header\n"
    ).encode()
    yield points.astype("<f4").tobytes()
    records = np.empty(len(triangles), [("count", "u1"), ("vertices", "<i4", 3)])
    records["count"], records["vertices"] = 3, triangles
    yield records.tobytes()


_WRITERS: dict[str, Callable[[_Points, _Triangles], Iterator[bytes]]] = {
    ".stl": _stl,
    ".obj": _obj,
    ".ply": _ply,
}
SUFFIXES = tuple(_WRITERS)


def save_mesh(
    path: str | os.PathLike[str],
    field: Field,
    *,
    tiles: int | Sequence[int] = 1,
    size: float | Sequence[float] | None = None,
) -> None:
    """Write the closed surface of the voxels above 0.5, capped at the faces of the block.

    Args:
        path: ends in ``.stl``, ``.obj`` or ``.ply``.
        field: one cell, ``[x, y, z]``.
        tiles: how many cells the block has along each axis, or one number for all three.
        size: the three edges of one cell, or its longest edge. By default a voxel is 1 long.
    """
    writer = _WRITERS.get(Path(path).suffix.lower())
    if writer is None:
        raise ValueError(f"a mesh's name must end in {', '.join(SUFFIXES)}, unlike {str(path)!r}")
    solid = solid_of(field).cpu().numpy()
    counts, voxel = arguments.grid_shape(tiles, "tiles"), _voxel_edges(size, solid.shape)
    if not solid.any():
        raise ValueError(
            "no voxel is above 0.5, so the mesh would be empty; pass field > threshold, "
            "or binarize(field, volume)"
        )
    _check_size(solid, counts)
    points, triangles = surface(np.tile(solid, counts))
    with replacing(path) as aside, open(aside, "wb") as file:
        file.writelines(writer((points * voxel).astype(np.float32), triangles))


def solid_of(field: Field) -> torch.Tensor:
    """The voxels of one cell that are above 0.5."""
    shape, _, _ = arguments.describe(field, "field")
    if len(shape) != 3:
        raise ValueError(f"field must be one cell, [x, y, z], but its shape is {shape}")
    values = arguments.as_tensor(field).detach()
    if not values.is_floating_point():
        return values > 0 if values.dtype.is_signed else values.bool()
    arguments.check_values(values.float() if values.itemsize < 4 else values, "field")
    return values > 0.5


def _voxel_edges(size: float | Sequence[float] | None, shape: Sequence[int]) -> NDArray[np.float64]:
    """A voxel's three edges, in a cell whose edges, or whose longest edge, are ``size``."""
    if size is None:
        return np.ones(3)
    lengths: list[Any] = list(size) if np.ndim(size) else [size]  # type: ignore[arg-type]
    if len(lengths) not in (1, 3):
        raise ValueError(f"size must be one length or three (x, y, z), not {size!r}")
    edges = np.array([arguments.positive(length, "size") for length in lengths])
    if not 1e-20 < edges.min() <= edges.max() < 1e20:
        raise ValueError(f"size must lie between 1e-20 and 1e20, not {size!r}; use another unit")
    return np.asarray(edges / (shape if len(edges) == 3 else [max(shape)] * 3))


def _check_size(solid: NDArray[np.bool_], counts: Sequence[int]) -> None:
    shape = tuple(n * count for n, count in zip(solid.shape, counts, strict=True))
    what, remedy = f"the mesh of {shape} voxels", "use fewer tiles or a coarser cell"
    if max(shape) > _MOST_VOXELS:
        raise ValueError(f"{what} has more than {_MOST_VOXELS} along an axis; {remedy}")
    inner = sum(int(np.count_nonzero(solid != np.roll(solid, 1, axis))) for axis in range(3))
    faces = inner * math.prod(counts) + sum(2 * math.prod(shape) // n for n in shape)
    needed = _VOXEL_BYTES * math.prod(shape) + _FACE_BYTES * faces
    memory.require(needed, torch.device("cpu"), what, remedy)
