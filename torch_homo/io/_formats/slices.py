"""Folders of images. Files are z, in the order of their numbers; rows are y and columns are x."""

from __future__ import annotations

import dataclasses
import re
import warnings
from pathlib import Path

import numpy as np

from ..._core.atomic import replacing_folder
from .._contents import Contents, slab_shape
from .._errors import BadFile, library_errors, option, size_text
from .._request import Request
from ..volume import Array, Volume
from . import slice_names, tiff

#: The first bytes of a PNG, JPEG, BMP, PBM or PGM file.
IMAGE_SIGNATURE = rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|P[1245]\s"

_TIFF = (".tif", ".tiff")
_SUFFIXES = (*_TIFF, ".png", ".bmp", ".jpg", ".jpeg", ".pgm", ".pbm")
_WRITTEN_NAME = re.compile(r"slice_\d+\.tif")
#: The colour of each index of a palette that the slices have used so far.
_Colours = dict[int, tuple[int, ...]]


def images_in(folder: Path) -> list[Path]:
    visible = (file for file in folder.iterdir() if not file.name.startswith("."))
    return [file for file in visible if file.suffix.lower() in _SUFFIXES]


def read_image(path: Path, request: Request, colours: _Colours | None = None) -> Contents:
    """Read one image that is not a TIFF. Of a palette, only ``channel`` asks for the colours."""
    from PIL import Image

    with library_errors(), warnings.catch_warnings(action="ignore"):
        try:
            opened = Image.open(path, formats=["PNG", "BMP", "JPEG", "PPM"])
        except Image.DecompressionBombError as error:
            raise BadFile(f"claims more pixels than the size limit of a slice ({error})") from error
        with opened:
            request.check_size(opened.size, 4)
            indexed = opened.mode == "P" and request.channel is None
            decoder, _, _, arguments = opened.tile[0]
            pixels = np.asarray(
                opened.convert("RGB") if opened.mode == "P" and not indexed else opened
            )
            if indexed and colours is not None:
                _check_palette(pixels, opened.getpalette() or [], colours)
    if pixels.dtype == bool:  # Pillow stores True as the byte 255, where NumPy expects 1
        pixels = pixels.view(np.uint8) != 0
    elif decoder.startswith("ppm") and isinstance(arguments, tuple):
        # Pillow stretches a PGM's values, from the greatest that its header allows.
        full = 255 if pixels.dtype == np.uint8 else 65535
        pixels = np.rint(pixels * (arguments[-1] / full)).astype(pixels.dtype)
    order = "yxc" if pixels.ndim == 3 else "zyx"
    layout = request.layout(pixels.shape, pixels.dtype, order, "colour")
    return Contents(layout, pixels, spacing=None, notes=[tiff.PALETTE_NOTE] * indexed)


def read(folder: Path, request: Request) -> Contents:
    if not (images := images_in(folder)):
        raise BadFile(
            f"is a folder that is empty of slices ({', '.join(_SUFFIXES)} or DICOM); name a file "
            "in it"
        )
    files, notes = slice_names.series(images, request)
    per_slice = Request(channel=request.channel, extrude=1, max_voxels=request.max_voxels)
    colours: _Colours = {}
    first, values = _slice(files[0], per_slice, colours)
    shape, dtype = values.shape, values.dtype
    layout = dataclasses.replace(request, channel=None).layout((len(files), *shape), dtype, "zyx")
    stored = np.empty(slab_shape(layout.shape, layout.slab), dtype)
    notes += first.notes
    for plane, file in zip(stored, files[layout.slab[0]], strict=True):
        contents, values = _slice(file, per_slice, colours)
        if (values.shape, values.dtype) != (shape, dtype):
            raise BadFile(
                f"has slices that differ: {files[0].name} is {size_text(shape[::-1])} of {dtype}, "
                f"and {file.name} is {size_text(values.T.shape)} of {values.dtype}; remove the "
                "files that do not belong"
            )
        if (tiff.PALETTE_NOTE in contents.notes) != (tiff.PALETTE_NOTE in first.notes):
            raise BadFile(
                f"has a colour table in only one of {files[0].name} and {file.name}; save all "
                f"slices alike, or take the colours of PNGs and BMPs with {option('channel', '0')}"
            )
        plane[...] = values[layout.slab[1:]]
        notes += [note for note in contents.notes if note not in notes]
    return Contents(layout, stored, first.spacing, notes=notes)


def write(folder: Path, volume: Volume) -> None:
    if folder.is_dir() and not all(_WRITTEN_NAME.fullmatch(file.name) for file in folder.iterdir()):
        raise ValueError(f"{folder} holds other files; write the slices to a new or empty folder")
    if folder.is_dir() and folder.samefile("."):
        raise ValueError("the slices cannot replace the working folder; name a new one")
    depth = volume.values.shape[2]
    with replacing_folder(folder) as aside:
        for z in range(depth):
            name = f"slice_{z:0{max(4, len(str(depth)))}}.tif"
            tiff.write_pages(aside / name, volume.values[:, :, z].T, volume)


def _slice(file: Path, request: Request, colours: _Colours) -> tuple[Contents, Array]:
    """One image, and its values ``[y, x]``."""
    try:
        is_tiff = file.suffix.lower() in _TIFF
        contents = tiff.read(file, request) if is_tiff else read_image(file, request, colours)
        return contents, contents.layout.arrange(contents.stored)[..., 0].T
    except BadFile as error:
        if str(error).startswith("is 3D"):
            raise BadFile(f"holds a whole stack, {file.name}; give that file itself") from error
        raise BadFile(f"has a slice, {file.name}, that {error}") from error


def _check_palette(indices: Array, palette: list[int], colours: _Colours) -> None:
    """Raise if the slices' indices do not mean the same, as when each file has its own palette."""
    for index in np.flatnonzero(np.bincount(indices.ravel())).tolist():
        colour = tuple(palette[3 * index : 3 * index + 3])
        if colours.setdefault(index, colour) != colour:
            raise BadFile(
                f"gives the index {index} another colour than earlier slices do; take the "
                f"colours in place of the indices with {option('channel', '0 to 2')}"
            )
