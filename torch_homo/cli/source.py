"""The flags that say how to read a field's file, and which part of it to take."""

from __future__ import annotations

import argparse
import dataclasses
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
import torch

from .. import io
from .._core import memory
from .._core.boundaries import MIRROR, image
from .._distributed.ranks import ALONE, Ranks
from .._distributed.slabs import Slabs
from ..io._request import MAX_VOXELS, size_text
from ..io.volume import Array
from .options import lengths, sizes

#: Along each axis: a range, or the size of a centred one.
Crop = tuple[slice | int, ...]

_READ_OPTIONS = ("dataset", "channel", "extrude", "axes", "shape", "dtype", "max_voxels")


def _crop(text: str) -> Crop:
    if ":" not in text:
        return sizes(text)
    ranges = [re.fullmatch(r"\s*(\d*):(\d*)\s*", part) for part in text.split(",")]
    crop = tuple(slice(*(int(n) if n else None for n in each.groups())) for each in ranges if each)
    if len(crop) != len(ranges) or len(crop) not in (1, 3):
        raise argparse.ArgumentTypeError(
            f"expected ranges such as 0:64,0:64,10:42, or a size such as 64, not {text!r}"
        )
    return crop * 3 if len(crop) == 1 else crop


def crop_text(crop: Crop) -> str:
    """A crop as its flag spells it."""
    return ",".join(
        f"{part.start or 0}:{part.stop or ''}" if isinstance(part, slice) else str(part)
        for part in crop
    )


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add("--dataset", metavar="NAME", help="which dataset, grid, array or variable, of several")
    add("--channel", type=int, metavar="N", help="which component of colour or vector data, from 0")
    add("--extrude", type=int, metavar="N", help="repeat a 2D image N times along z")
    add("--axes", metavar="ORDER", help="the stored axes, slowest first, such as zyx")
    add("--shape", type=sizes, metavar="NXxNYxNZ", help="the size of a raw file or an OpenVDB cell")
    add("--dtype", metavar="TYPE", help="a raw file's type, such as uint16; '>u2' is big-endian")
    add(
        "--voxel-size",
        type=lengths,
        metavar="H",
        help="a voxel's edge, or HXxHYxHZ (default: the file's, or else cubes)",
    )
    add(
        "--max-voxels",
        type=int,
        default=MAX_VOXELS,
        metavar="N",
        help="refuse a larger file (default: %(default)s)",
    )
    add = parser.add_argument_group("the part of it to take").add_argument
    add(
        "--crop",
        type=_crop,
        metavar="BOX",
        help="X0:X1,Y0:Y1,Z0:Z1, from 0 and without the ends; or N or NXxNYxNZ from the centre",
    )
    add(
        "--mirror",
        action="store_true",
        help="reflect along x, y and z, which makes a scan periodic and twice as long",
    )


def read(options: argparse.Namespace, ranks: Ranks = ALONE) -> io.Volume:
    """This rank's slab of ``options.file``, before any crop."""
    with ranks.together():
        given = {name: getattr(options, name) for name in _READ_OPTIONS}
        volume = io.read(options.file, ranks=ranks, **given)
    values = volume.values
    ranks.agree(file=f"{values.dtype} planes of {size_text(values.shape[1:])} voxels")
    if (edges := options.voxel_size) is not None:
        return dataclasses.replace(volume, voxel_size=edges * 3 if len(edges) == 1 else edges)
    return volume


def _as_bytes(values: Array) -> torch.Tensor:
    """A field of any type as one that ranks can exchange; z is as many times longer."""
    return torch.from_numpy(np.ascontiguousarray(values).view(np.uint8))


def taken(values: Array, slabs: Slabs, wanted: Sequence[Iterable[int]]) -> Array:
    """:meth:`Slabs.take` for an array."""
    if not slabs.cut:
        return values[list(wanted[0])]
    return slabs.take(_as_bytes(values), wanted).numpy().view(values.dtype)


def gathered(values: Array, slabs: Slabs) -> Array | None:
    """:meth:`Slabs.gather` for an array."""
    if not slabs.cut:
        return values
    whole = slabs.gather(_as_bytes(values))
    return None if whole is None else whole.numpy().view(values.dtype)


def cropped(values: Array, crop: Crop | None, ranks: Ranks = ALONE) -> Array:
    box, slabs = [], Slabs.holding(len(values), ranks)
    shape = (slabs.planes, *values.shape[1:])
    for axis, part, n in zip("xyz", crop or (slice(None),) * 3, shape, strict=True):
        if isinstance(part, slice):
            start, stop = part.start or 0, n if part.stop is None else part.stop
            asked = f"{start}:{stop}"
        else:
            start, stop, asked = (n - part) // 2, (n - part) // 2 + part, f"{part} voxels"
        if not 0 <= start < stop <= n:
            raise ValueError(
                f"--crop asks for {asked} along {axis}, but must take some of 0:{n}; the field "
                f"has {size_text(shape)} voxels"
            )
        box.append(slice(start, stop))
    if not (slabs.cut and crop):
        return values[tuple(box)] if crop else values
    planes = range(slabs.planes)[box[0]]
    spans = Slabs.deal(len(planes), ranks).spans
    return taken(values[:, *box[1:]], slabs, [planes[span.start : span.stop] for span in spans])


def mirrored(values: Array, ranks: Ranks = ALONE) -> Array:
    """The field and its reflections in its three far faces."""
    needed = 8 * math.prod(values.shape) * values.itemsize
    with ranks.together():
        memory.require(needed, torch.device("cpu"), "the mirrored field", "take a part with --crop")
    slabs = Slabs.holding(len(values), ranks)
    spans = Slabs.deal(2 * slabs.planes, ranks).spans
    values = taken(values, slabs, [[image(i, slabs.planes, MIRROR) for i in s] for s in spans])
    return np.pad(values, [(0, 0), *((0, n) for n in values.shape[1:])], "symmetric")
