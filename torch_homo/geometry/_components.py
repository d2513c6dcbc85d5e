"""Finds the connected components ("pieces") of a periodic or mirrored set of voxels.

SciPy labels the components inside the box. Labels that meet across its periodic faces are then
merged, which also shows along which axes a piece continues from cell to cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ._types import Integers, Mask


class Components(NamedTuple):
    """The face-connected components of a set of voxels."""

    labels: Integers  # [x, y, z], int32: 0 outside the set, else 1 + the piece's number
    sizes: Integers  # [piece]: its number of voxels
    spans: Mask  # [piece, axis]: whether it joins its own periodic image along the axis
    copies: Integers  # [piece]: how many separate mirror images of it the whole cell has


def find_components(mask: Mask, mirrored: bool) -> Components:
    """The pieces of a periodic cell ``[x, y, z]``, or of the octant of a ``mirrored`` one."""
    labels, table = label_box(mask)
    links = periodic_links(labels, () if mirrored else (0, 1, 2))
    return merge_labels(labels, table, links, mirrored)


def label_box(mask: Mask) -> tuple[Integers, Integers]:
    """Label the components as if the box had no neighbours.

    Returns the labels ``[x, y, z]`` and a table ``[label - 1, 7]``: each label's number of voxels,
    then whether it touches the low face of x, y and z, then whether it touches the high faces.
    """
    from scipy import ndimage

    labels, count = ndimage.label(mask)
    # NumPy's bincount would copy the labels to int64.
    sizes = torch.from_numpy(labels).flatten().bincount(minlength=1)[1:].numpy()
    faces = (labels.take(end, axis) for end in (0, -1) for axis in range(3))
    touches = [np.isin(np.arange(1, count + 1), face) for face in faces]
    return labels, np.column_stack([sizes, *touches])


def links_between(before: Integers, after: Integers, shift: Mask) -> Integers:
    """``[link, 5]``: each pair of labels that meet where two planes of voxels touch.

    The last three columns are ``shift``: whether the link leaves the cell along x, y and z.
    """
    keys = np.unique((before.astype(np.int64) << 32 | after)[(before > 0) & (after > 0)])
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF, np.tile(shift, (len(keys), 1))])


def periodic_links(labels: Integers, axes: tuple[int, ...]) -> Integers:
    """``[link, 5]``: the links from the box's high face to its low face, along each of ``axes``."""
    links: list[Integers] = [np.zeros((0, 5), np.int64)]
    for axis in axes:
        planes = np.moveaxis(labels, axis, 0)
        links.append(links_between(planes[-1], planes[0], np.arange(3) == axis))
    return np.concatenate(links)


def merge_labels(labels: Integers, table: Integers, links: Integers, mirrored: bool) -> Components:
    """Merge the linked labels of :func:`label_box` into pieces."""
    piece, spans = _traverse(links, len(table))
    totals = np.zeros((len(spans), 7), dtype=np.int64)
    np.add.at(totals, piece[1:] - 1, table)
    if len(spans) < len(table):
        labels = piece.astype(np.int32)[labels]
    sizes, low, high = totals[:, 0], totals[:, 1:4] > 0, totals[:, 4:] > 0
    if not mirrored:
        return Components(labels, sizes, spans, np.ones_like(sizes))
    # A piece that touches both mirrors of an axis spans it. One that touches neither is doubled.
    return Components(labels, sizes, low & high, 2 ** (~low & ~high).sum(1))


def _traverse(links: Integers, count: int) -> tuple[Integers, Mask]:
    """The piece of each label from 0 to ``count``, and the axes that each piece spans.

    A depth-first search along the links records in which periodic image of the cell it reaches each
    label. A piece spans an axis if one label is reached in two images that differ along that axis.
    """
    neighbours: dict[int, list[tuple[int, Integers]]] = {}
    for (a, b), shift in zip(links[:, :2].tolist(), links[:, 2:], strict=True):
        neighbours.setdefault(a, []).append((b, shift))
        neighbours.setdefault(b, []).append((a, -shift))
    root, spans = np.arange(count + 1), np.zeros((count + 1, 3), dtype=bool)
    cell_of: dict[int, Integers] = {}
    for first in sorted(neighbours):
        if first in cell_of:
            continue
        cell_of[first], waiting = np.zeros(3, dtype=np.int64), [first]
        while waiting:
            label = waiting.pop()
            for other, shift in neighbours[label]:
                if other in cell_of:
                    spans[first] |= cell_of[other] != cell_of[label] + shift
                else:
                    cell_of[other], root[other] = cell_of[label] + shift, first
                    waiting.append(other)
    roots, piece = np.unique(root, return_inverse=True)
    return piece, spans[roots[1:]]
