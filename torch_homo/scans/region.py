"""Taking a part of a scan, and making it periodic by reflection."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .._core import arguments, memory
from ..io._errors import size_text
from ..io.volume import Array, Volume, as_array
from ._slabs import Layout

#: Slices or the sizes of a centred box: three for x, y and z, or one for all axes.
Box = int | slice | Sequence[int] | Sequence[slice]
#: The remedy for a scan that does not fit into memory.
CROP_IT = "take a part with crop="
#: A NumPy array, a tensor, or what :func:`io.read` returns.
Source = arguments.Field | Volume


def crop(field: Source, box: Box) -> Any:
    """A box of voxels out of a field ``[x, y, z]``.

    Args:
        field: a NumPy array, a tensor, or a :class:`~torch_homo.io.Volume`. The result is of the
            same kind. It may share the field's memory, and it carries no gradient.
        box: slices, such as ``np.s_[0:64, :, 10:42]``, or the size of a box around the field's
            centre, such as ``64`` or ``(64, 64, 32)``.

    Raises:
        ValueError: the box is empty or leaves the field. Unlike a slice, it is never clipped.
    """
    return _like(field, cropped(volume_of(field).values, box, Layout()))


def mirror(field: Source) -> Any:
    """A field ``[x, y, z]`` with its reflections along x, y and z: periodic, and twice as long.

    The result is of the same kind as ``field``, and carries no gradient.
    """
    return _like(field, mirrored(volume_of(field).values, Layout()))


def volume_of(field: Source) -> Volume:
    """A user's field, checked to be one cell."""
    volume = field if isinstance(field, Volume) else Volume(as_array(field, "field"))
    if volume.values.ndim != 3:
        raise ValueError(f"field must be [x, y, z], but its shape is {volume.values.shape}")
    return volume


def _like(field: Source, values: Array) -> Any:
    """``values`` as the same kind of object as ``field``."""
    if isinstance(field, Volume):
        return dataclasses.replace(field, values=values)
    return torch.from_numpy(values).to(field) if torch.is_tensor(field) else values


def cropped(values: Array, box: Any, layout: Layout) -> Array:
    """:func:`crop` for an array in any layout."""
    parts, shape, slices = box if isinstance(box, Sequence) else [box] * 3, layout.shape(values), []
    if not any(isinstance(part, slice) for part in parts):
        parts = arguments.grid_shape(box, "crop")
    elif len(parts) != 3 or not all(isinstance(p, slice) and p.step is None for p in parts):
        raise ValueError(f"crop= takes three slices without steps, or three sizes, not {box!r}")
    for axis, part, n in zip("xyz", parts, shape, strict=True):
        if isinstance(part, slice):
            start, stop = part.start or 0, n if part.stop is None else part.stop
            asked = f"{start}:{stop}"
        else:
            start, stop, asked = (n - part) // 2, (n + part) // 2, f"{part} voxels"
        if not 0 <= start < stop <= n:
            raise ValueError(
                f"crop= asks for {asked} along {axis}, but must take some of 0:{n}; the field "
                f"has {size_text(shape)} voxels"
            )
        slices.append(slice(start, stop))
    return layout.take(values[:, *slices[1:]], slices[0])


def mirrored(values: Array, layout: Layout) -> Array:
    """:func:`mirror` for an array in any layout."""
    with layout.together():
        memory.require(8 * values.nbytes, memory.HOST, "the mirrored field", CROP_IT)
    nx, ny, nz = layout.shape(values)
    doubled = layout.take(values, [*range(nx), *reversed(range(nx))])
    return np.pad(doubled, [(0, 0), (0, ny), (0, nz)], "symmetric")
