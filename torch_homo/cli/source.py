"""The flags that say how to read a field's file, and which part of it to take."""

from __future__ import annotations

import argparse
import dataclasses
import math
import re

import numpy as np
import torch

from .. import io
from ..backend import memory
from ..io.request import MAX_VOXELS, size_text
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


def read(options: argparse.Namespace) -> io.Volume:
    """The whole of ``options.file``."""
    volume = io.read(options.file, **{name: getattr(options, name) for name in _READ_OPTIONS})
    if (edges := options.voxel_size) is not None:
        return dataclasses.replace(volume, voxel_size=edges * 3 if len(edges) == 1 else edges)
    return volume


def cropped(values: Array, crop: Crop | None) -> Array:
    box = []
    for axis, part, n in zip("xyz", crop or (slice(None),) * 3, values.shape, strict=True):
        if isinstance(part, slice):
            start, stop = part.start or 0, n if part.stop is None else part.stop
            asked = f"{start}:{stop}"
        else:
            start, stop, asked = (n - part) // 2, (n - part) // 2 + part, f"{part} voxels"
        if not 0 <= start < stop <= n:
            raise ValueError(
                f"--crop asks for {asked} along {axis}, but must take some of 0:{n}; the field "
                f"has {size_text(values.shape)} voxels"
            )
        box.append(slice(start, stop))
    return values[tuple(box)]


def mirrored(values: Array) -> Array:
    """The field and its reflections in its three far faces."""
    needed = 8 * math.prod(values.shape) * values.itemsize
    memory.require(needed, torch.device("cpu"), "the mirrored field", "take a part with --crop")
    return np.pad(values, [(0, n) for n in values.shape], "symmetric")
