"""The connectivity of a periodic cell: its solid pieces and its closed cavities."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._core import arguments, memory
from .._core.arguments import Field
from .._distributed.slabs import Slabs
from ._components import Components as Components
from ._components import find_components
from ._slabs import components as slab_components
from ._types import Mask


@dataclass(frozen=True, eq=False)
class Connectivity:
    """The connected components of a cell's solid ("pieces") and of its void.

    Voxels are connected through shared faces, also across the periodic boundary of the cell.

    Attributes:
        pieces: the number of solid pieces.
        spans: for x, y and z, whether some piece joins its own periodic image along that axis.
        loose_pieces: the number of pieces that span no axis, and so would fall out of a part.
        loose_volume: the volume of the loose pieces, as a fraction of the cell.
        cavities: the number of closed voids, which would trap powder or resin.
        cavity_volume: the volume of the cavities, as a fraction of the cell.
        largest: the voxels of the largest piece, as booleans ``[x, y, z]``.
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
    """Find the connected solid pieces and the closed cavities of one periodic cell.

    Voxels that share only an edge or a corner do not count as connected, although the solver
    transmits force between them.

    Args:
        solid: the cell, ``[x, y, z]``: booleans, or zeros for void and one other value for solid.
        threshold: the value above which a voxel is solid. A field with grey values needs it.
    """
    shape, _, device = arguments.one_cell(solid, "solid")
    memory.require(20 * math.prod(shape), memory.HOST, f"labelling {shape} voxels", "crop the cell")
    mask = _mask(solid, threshold)
    void = connected_components(~mask)
    closed = void.sizes[~void.spans.any(1)]
    del void
    found = connected_components(mask)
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


def _mask(solid: Field, threshold: float | None) -> Mask:
    values = arguments.as_field(solid, "solid").detach()
    peak = float(arguments.check_values(values, "solid")[0])
    if threshold is not None:
        return (values > arguments.real(threshold, "threshold")).cpu().numpy()
    if not ((values == 0) | (values == peak)).all():
        raise ValueError("solid has grey values; pass a threshold, or binarize it first")
    return (values > 0).cpu().numpy()


def connected_components(
    mask: Mask, mirrored: bool = False, slabs: Slabs | None = None
) -> Components:
    """The face-connected components of a periodic cell, or of the octant of a ``mirrored`` one.

    With ``slabs``, ``mask`` is this rank's slab of the cell.
    """
    if slabs and slabs.cut:
        return slab_components.find_components(mask, mirrored, slabs)
    return find_components(mask, mirrored)
