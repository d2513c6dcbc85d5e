"""Which voxels of a periodic cell hang together."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._core import arguments, memory
from .._core.arguments import Field
from .._distributed.ranks import Ranks
from .._distributed.slabs import Slabs


@dataclass(frozen=True, eq=False)
class Connectivity:
    """How a cell's solid and void hang together, through voxel faces and across the cell's.

    Attributes:
        pieces: the number of solid pieces.
        spans: along x, y and z, whether some piece joins its own image in another cell.
        loose_pieces: those that span no axis, and would fall out.
        loose_volume: their share of the cell.
        cavities: the closed pieces of void, which would trap powder or resin.
        cavity_volume: their share of the cell.
        largest: the largest piece, as booleans ``[x, y, z]``.
    """

    pieces: int
    spans: tuple[bool, bool, bool]
    loose_pieces: int
    loose_volume: float
    cavities: int
    cavity_volume: float
    largest: Tensor = field(repr=False)

    @property
    def connected(self) -> bool:
        """Whether the solid is one piece that spans all three axes."""
        return self.pieces == 1 and all(self.spans)

    def __str__(self) -> str:
        axes = ", ".join(axis for axis, spanned in zip("xyz", self.spans, strict=True) if spanned)
        return (
            f"solid pieces: {self.pieces}, spanning {axes or 'no axis'}; "
            f"loose: {self.loose_pieces} ({self.loose_volume:.2%} of the cell); "
            f"closed cavities: {self.cavities} ({self.cavity_volume:.2%})"
        )


def connectivity(solid: Field, threshold: float | None = None) -> Connectivity:
    """Count the pieces and closed cavities of one periodic cell.

    Voxels that share only an edge or a corner are not joined, although the solver passes force
    between them.

    Args:
        solid: ``[x, y, z]``, booleans, or zeros and one other value.
        threshold: for a grey field, the value above which a voxel is solid.
    """
    shape, _, device = arguments.describe(solid, "solid")
    if len(shape) != 3:
        raise ValueError(f"solid must be one cell, [x, y, z], but its shape is {shape}")
    needed = 20 * int(np.prod(shape))
    memory.require(needed, torch.device("cpu"), f"labelling {shape} voxels", "crop the cell")
    mask = _mask(solid, threshold)
    void = pieces_of(~mask)
    closed = void.sizes[~void.spans.any(1)]
    del void
    found = pieces_of(mask)
    loose = found.sizes[~found.spans.any(1)]
    largest = found.labels == found.sizes.argmax() + 1 if len(found.sizes) else mask
    x, y, z = (bool(column.any()) for column in found.spans.T)
    return Connectivity(
        len(found.sizes),
        (x, y, z),
        len(loose),
        float(loose.sum() / mask.size),
        len(closed),
        float(closed.sum() / mask.size),
        torch.from_numpy(largest).to(device),
    )


def _mask(solid: Field, threshold: float | None) -> NDArray[np.bool_]:
    values = arguments.as_field(solid, "solid").detach()
    peak = float(arguments.check_values(values, "solid")[0])
    if threshold is not None:
        return (values > arguments.real(threshold, "threshold")).cpu().numpy()
    if not ((values == 0) | (values == peak)).all():
        raise ValueError("solid has grey values; pass a threshold, or binarize it first")
    return (values > 0).cpu().numpy()


class Pieces(NamedTuple):
    labels: NDArray[np.int32]  # [x, y, z]: 0 outside, else 1 + the piece's number
    sizes: NDArray[np.int64]  # [piece], in voxels
    spans: NDArray[np.bool_]  # [piece, axis]
    copies: NDArray[np.int64]  # [piece]: how many it stands for in the whole cell


def pieces_of(
    mask: NDArray[np.bool_], mirrored: bool = False, slabs: Slabs | None = None
) -> Pieces:
    """The face-connected pieces of a periodic cell, or of the octant of a mirrored one.

    With ``slabs``, the mask and the labels are this rank's slab, and the rest is the whole cell's.
    """
    from scipy import ndimage

    slabs = slabs or Slabs.deal(len(mask))
    labels, count = ndimage.label(mask)
    sizes = torch.from_numpy(labels).flatten().bincount(minlength=1)  # NumPy's would copy them
    if before := sum(slabs.ranks.all_gather(count)[: slabs.ranks.rank]):
        np.add(labels, before, out=labels, where=mask)
    own = np.arange(before + 1, before + count + 1)
    touches = np.array([[np.isin(own, labels.take(end, a)) for a in range(3)] for end in (0, -1)])
    touches[:, 0] &= np.array([[slabs.first == 0], [slabs.stop == slabs.planes]])
    table = _of_all(slabs.ranks, np.vstack([sizes[1:].numpy(), *touches]).T)
    piece, spans = _joined(_of_all(slabs.ranks, _links(labels, mirrored, slabs)), len(table))
    totals = np.zeros((len(spans), 7), dtype=np.int64)
    np.add.at(totals, piece[1:] - 1, table)
    if len(spans) < len(table):
        labels = piece.astype(np.int32)[labels]
    if not mirrored:
        return Pieces(labels, totals[:, 0], spans, np.ones_like(totals[:, 0]))
    low, high = totals[:, 1:4] > 0, totals[:, 4:] > 0
    return Pieces(labels, totals[:, 0], low & high, 2 ** (~low & ~high).sum(1))


def _of_all(ranks: Ranks, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    shapes = [(length, rows.shape[1]) for length in ranks.all_gather(len(rows))]
    return torch.cat(ranks.all_to_all([torch.from_numpy(rows)] * ranks.size, shapes)).numpy()


def _links(labels: NDArray[np.int32], mirrored: bool, slabs: Slabs) -> NDArray[np.int64]:
    """Rows of two labels that meet across a face, and the cell in which the second lies."""
    following = slabs.fetch(torch.from_numpy(labels), [slabs.stop % slabs.planes])[0].numpy()
    rows = [np.zeros((0, 5), dtype=np.int64)]
    for axis in range(3):
        wraps = axis > 0 or slabs.stop == slabs.planes
        if not (wraps and mirrored):
            high, low = labels.take(-1, axis), labels.take(0, axis) if axis else following
            keys = np.unique(np.asarray(high.astype(np.int64) << 32 | low)[(high > 0) & (low > 0)])
            shifts = np.outer(np.ones_like(keys), np.eye(3, dtype=np.int64)[axis] * wraps)
            rows.append(np.column_stack([keys >> 32, keys & 0xFFFFFFFF, shifts]))
    return np.concatenate(rows)


def _joined(rows: NDArray[np.int64], count: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Each label's piece, and the axes that each piece spans.

    A walk from label to label counts the cells that it passes. A piece spans an axis if the walk
    comes back to a label in a cell that lies elsewhere along that axis.
    """
    links: dict[int, list[tuple[int, NDArray[np.int64]]]] = {}
    for (a, b), shift in zip(rows[:, :2].tolist(), rows[:, 2:], strict=True):
        links.setdefault(a, []).append((b, shift))
        links.setdefault(b, []).append((a, -shift))
    root, spans = np.arange(count + 1), np.zeros((count + 1, 3), dtype=bool)
    cell_of: dict[int, NDArray[np.int64]] = {}
    for first in sorted(links):
        if first in cell_of:
            continue
        cell_of[first], waiting = np.zeros(3, dtype=np.int64), [first]
        while waiting:
            label = waiting.pop()
            for other, shift in links[label]:
                if other in cell_of:
                    spans[first] |= cell_of[other] != cell_of[label] + shift
                else:
                    cell_of[other], root[other] = cell_of[label] + shift, first
                    waiting.append(other)
    roots, piece = np.unique(root, return_inverse=True)
    return piece, spans[roots[1:]]
