"""A user's mesh as closed triangles: reading it, and mending the flaws of a CAD export."""

from __future__ import annotations

import codecs
import io
import os
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

from .._core.arrays import Array
from ._types import Integers

SUFFIXES = (".stl", ".obj", ".ply", ".3mf")

#: Open edges whose ends are this close, as a share of the mesh's size, are the lips of one crack.
_CRACK = 1e-3


def is_mesh_file(name: object) -> bool:
    return isinstance(name, str | os.PathLike) and Path(name).suffix.lower() in SUFFIXES


def corners_of(mesh: Any) -> Array:
    """``[corner, axis, triangle]`` of a file, of ``(vertices, faces)``, or of what has both."""
    if isinstance(mesh, str | os.PathLike):
        name, mesh = os.fspath(mesh), _read(Path(mesh))
    else:
        name, mesh = "the mesh", mesh.to_mesh() if hasattr(mesh, "to_mesh") else mesh
    parts = mesh if isinstance(mesh, tuple | list) else (mesh.vertices, mesh.faces)
    vertices, faces = (np.asarray(p.numpy(force=True) if torch.is_tensor(p) else p) for p in parts)
    if not faces.size:
        raise ValueError(f"{name} has no triangles: it is damaged, or holds only points or lines")
    shapes = vertices.shape[1:], faces.shape[1:]
    if shapes != ((3,), (3,)) or faces.dtype.kind not in "iu" or vertices.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must have vertices [vertex, 3] and integer faces [triangle, 3], not "
            f"{vertices.shape} and {faces.dtype} {faces.shape}"
        )
    if faces.min() < 0 or faces.max() >= len(vertices):
        raise ValueError(f"a face of {name} names a vertex that it does not have; count from 0")
    corners = np.ascontiguousarray(vertices.T, np.float64).take(faces.T, 1).swapaxes(0, 1)
    if not np.isfinite(corners).all():
        raise ValueError(f"{name} has a vertex that is NaN or infinite; export it again")
    return np.asarray(corners + 0.0)  # which makes -0 and 0 the same bits


def _read(path: Path) -> Any:
    import trimesh

    if not is_mesh_file(path):
        raise ValueError(f"a mesh's name must end in {', '.join(SUFFIXES)}, unlike {str(path)!r}")
    kind = path.suffix.lower()[1:]
    with open(path, "rb") as file:
        try:  # without a resolver, a file cannot make the reader open others
            if kind == "stl":
                return _stl(file)
            options = {"process": False, "skip_materials": True, "resolver": {}}
            source = io.BytesIO(_plain_text(file)) if kind == "obj" else file
            scene = trimesh.load_scene(source, kind, **options)  # type: ignore[arg-type]
            return scene.to_mesh()
        except MemoryError:
            raise
        except Exception as error:  # its parsers raise all kinds
            raise ValueError(
                f"{path} is damaged, or no {kind.upper()} file ({type(error).__name__}: {error}); "
                "export it again"
            ) from error


def _stl(file: BinaryIO) -> tuple[Array, Integers]:
    """Straight from trimesh's parser, since building a scene would take longer than the solves."""
    from trimesh.exchange import stl

    try:
        found, listed = stl.load_stl_binary(file), 0
    except stl.HeaderError:
        found = stl.load_stl_ascii(io.BytesIO(text := _plain_text(file)))
        listed = len(re.findall(rb"(?im)^\s*vertex\s", text))
    bodies = [body["vertices"] for body in found.get("geometry", {"": found}).values()]
    vertices = np.concatenate([np.zeros((0, 3), np.float32), *bodies])
    if listed > len(vertices):  # the parser skips a body without an end
        raise ValueError("it is cut short")
    return vertices, np.arange(len(vertices)).reshape(-1, 3)


def _plain_text(file: BinaryIO) -> bytes:
    """The file as ASCII with plain line ends. Only names and comments have other characters."""
    file.seek(0)
    text = file.read().removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.translate(bytes(range(128)) + 128 * b"_")


def is_closed(corners: Array) -> bool:
    """Whether each edge is run as often one way as the other. Their checksums then cancel."""
    first = _checksums(corners)
    second = first * first >> np.uint64(7) ^ first
    return not (first * (np.roll(second, 1, 0) - np.roll(second, -1, 0))).sum()


def _checksums(corners: Array) -> Any:
    """``[corner, triangle]``: 64 bits that are equal for equal points, and hardly ever else."""
    total = np.zeros(corners[:, 0].shape, np.uint64)
    for bits in corners.view(np.uint64).swapaxes(0, 1):
        total = (total ^ bits ^ bits >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
        total ^= total >> np.uint64(32)
    return total


def mended(corners: Array) -> tuple[Array, Array]:
    """Two closed versions of an open mesh. They enclose the same solid if its flaws are small.

    Triangles that face the wrong way are turned. Each hole or crack is then covered by a fan of
    triangles: from its centre in the first version, and from a point of its rim in the second.
    """
    from scipy import spatial

    _, firsts, numbers = np.unique(_checksums(corners).T, return_index=True, return_inverse=True)
    points = corners.transpose(2, 0, 1).reshape(-1, 3)[firsts]
    numbers = numbers.reshape(-1, 3)
    faces = _oriented(numbers[(numbers != np.roll(numbers, 1, 1)).all(1)], len(points))
    keys, forwards = _edges(faces, len(points))
    keys, edge = np.unique(keys, return_inverse=True)
    excess = np.bincount(edge, 2 * forwards - 1).astype(np.int64)
    ends = np.stack(np.divmod(keys, len(points)), 1)
    rims = np.where(excess[:, None] > 0, ends[:, ::-1], ends).repeat(abs(excess), 0)
    if not len(rims):
        return (points[faces].transpose(1, 2, 0),) * 2

    on_rim, links = np.unique(rims, return_inverse=True)
    near = spatial.KDTree(points[on_rim]).query_pairs(
        _CRACK * np.ptp(points, axis=0).max(), output_type="ndarray"
    )
    holes = _groups(np.concatenate([links.reshape(-1, 2), near]), len(on_rim))
    centres = np.stack([np.bincount(holes, x) / np.bincount(holes) for x in points[on_rim].T], 1)
    hole_of = holes[links.reshape(-1, 2)[:, 0]]
    fans = (
        np.concatenate([points[rims], apexes[hole_of, None]], 1)
        for apexes in (centres, points[on_rim[np.unique(holes, return_index=True)[1]]])
    )
    first, second = (np.concatenate([points[faces], fan]).transpose(1, 2, 0) for fan in fans)
    return first, second


def _edges(faces: Integers, count: int) -> tuple[Integers, Integers]:
    """For the three sides of each triangle: a key of its two vertices, and 1 if they rise."""
    tails, heads = faces.ravel().astype(np.int64), np.roll(faces, -1, 1).ravel()
    return np.minimum(tails, heads) * count + np.maximum(tails, heads), 1 * (tails < heads)


def _oriented(faces: Integers, vertices: int) -> Integers:
    """The triangles, with those turned that disagree with most of their sheet."""
    keys, forwards = _edges(faces, vertices)
    order, count = keys.argsort(kind="stable"), len(faces)
    _, firsts, sharing = np.unique(keys[order], return_index=True, return_counts=True)
    a, b = order[firsts[sharing == 2]], order[firsts[sharing == 2] + 1]
    # Triangle t has the sides t and t + count. Neighbours that agree join their equal sides.
    links = np.stack([a // 3, b // 3 + count * (forwards[a] == forwards[b])], 1)
    front, back = _groups(
        np.concatenate([links, (links + count) % (2 * count)]), 2 * count
    ).reshape(2, -1)
    votes = np.bincount(front, minlength=2 * count)
    turned = (votes[back] > votes[front]) | (votes[back] == votes[front]) & (back < front)
    return np.where(turned[:, None], faces[:, ::-1], faces)


def _groups(links: Integers, count: int) -> Integers:
    """The connected group of each of ``count`` things, from the pairs that are linked."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array((np.ones(len(links), bool), tuple(links.T)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)
