"""What every reader returns, and the one way in which that becomes a ``Volume``.

A reader cannot make its ``Contents`` without a ``Layout``, which it gets only by passing the size
limit, nor without saying what the file states about its voxels.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core import memory
from ._errors import BadFile, damaged, size_text
from ._spacing import Spacing
from .volume import Array, DType, Volume


@dataclass(frozen=True)
class Layout:
    """How a stored array becomes a field ``[x, y, z]``. ``Request.layout`` makes one.

    Attributes:
        shape: the shape of the whole stored array.
        dtype: its type.
        labels: a letter for each axis: x, y, z, c for the channels, or a dash for one to drop.
        slab: the index of the part to read. With one process it selects everything.
        channel: the channel to keep.
        extrude: how many times a 2D image is repeated along z.
        unless_grey: the error to raise if the colour channels differ.
    """

    shape: tuple[int, ...]
    dtype: DType
    labels: str
    slab: tuple[slice, ...]
    channel: int
    extrude: int
    unless_grey: BadFile | None

    def arrange(self, stored: Array) -> Array:
        """The field ``[x, y, z]``, from the part of the stored array that ``slab`` selects."""
        sizes = zip(slab_shape(self.shape, self.slab), self.labels, strict=True)
        values = stored.reshape([n for n, axis in sizes if axis != "-"])
        labels = self.labels.replace("-", "")
        if "c" in labels:
            channels = np.moveaxis(values, labels.index("c"), 0)
            if self.unless_grey and not _is_grey(channels):
                raise self.unless_grey
            values, labels = channels[self.channel], labels.replace("c", "")
        if "z" not in labels:
            values, labels = np.repeat(values[..., None], self.extrude, -1), labels + "z"
        values = values.transpose([labels.index(axis) for axis in "xyz"])
        return np.require(values, values.dtype.newbyteorder("="), ["C", "W", "A"])


@dataclass(frozen=True)
class Contents:
    """A field as its file stores and describes it.

    Attributes:
        stored: the part ``layout.slab`` of the stored array.
        spacing: None if the file says nothing about the size of a voxel.
        scaling: the slope and the intercept that turn a stored number into a value.
        more: further attributes of the ``Volume``.
    """

    layout: Layout
    stored: Array
    spacing: Spacing | None
    name: str | None = None
    notes: Sequence[str] = ()
    scaling: tuple[float, float] = (1.0, 0.0)
    more: Mapping[str, Any] = field(default_factory=dict)

    def volume(self) -> Volume:
        labels = "".join(axis for axis in self.layout.labels if axis in "xyz")
        voxels, notes = self.spacing.resolved(labels) if self.spacing else ({}, [])
        values = scaled(self.layout.arrange(self.stored), *self.scaling)
        return Volume(values, self.name, notes=(*self.notes, *notes), **voxels, **self.more)


def slab_shape(shape: Sequence[int], slab: Sequence[slice]) -> list[int]:
    return [len(range(n)[part]) for n, part in zip(shape, slab, strict=True)]


def scaled(stored: Array, slope: Any, intercept: Any) -> Array:
    """``slope * stored + intercept``, where each is a number, or one for each leading index.

    The result is float32, which holds any 16-bit value exactly, or float64 for wider types.
    """
    slopes, intercepts = (np.broadcast_to(each, len(stored)) for each in (slope, intercept))
    if (slopes == 1).all() and not intercepts.any():
        return stored
    if not (np.isfinite([slopes, intercepts]).all() and slopes.all()):
        raise damaged("the slope or the intercept of its values is not usable")
    dtype = np.result_type(stored.dtype, np.float32)
    what = f"rescaling {size_text(stored.shape)} voxels"
    memory.require(stored.size * dtype.itemsize, memory.HOST, what, "crop or coarsen the file")
    values = np.empty(stored.shape, dtype)
    for index, plane in enumerate(stored):
        values[index] = plane.astype(np.float64) * slopes[index] + intercepts[index]
    return values


def _is_grey(channels: Array) -> bool:
    """Whether all channels are equal, apart from a last one that says "opaque" everywhere."""
    alpha = len(channels) in (2, 4) and channels.dtype.kind == "u"
    opaque = alpha and bool((channels[-1] == np.iinfo(channels.dtype).max).all())
    return all(np.array_equal(channels[0], each) for each in channels[1 : len(channels) - opaque])
