"""Folders of images. Files are z, in the order of their numbers; rows are y and columns are x."""

from __future__ import annotations

import dataclasses
import itertools
import re
import warnings
from pathlib import Path

import numpy as np

from ..._core.atomic import replacing_folder
from .._request import BadFile, Request, empty_slab, library_errors, listing, size_text
from ..volume import Volume
from . import tiff

#: The first bytes of a PNG, JPEG, BMP, PBM or PGM file.
IMAGE_SIGNATURE = rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|P[1245]\s"

_TIFF = (".tif", ".tiff")
_SUFFIXES = (*_TIFF, ".png", ".bmp", ".jpg", ".jpeg", ".pgm", ".pbm")
_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")
_WRITTEN_NAME = re.compile(r"slice_\d+\.tif")


def read_image(path: Path, request: Request) -> Volume:
    """Read one image that is not a TIFF."""
    from PIL import Image

    with library_errors(), warnings.catch_warnings(action="ignore"):
        try:
            opened = Image.open(path, formats=["PNG", "BMP", "JPEG", "PPM"])
        except Image.DecompressionBombError as error:
            raise BadFile(f"claims more pixels than the size limit of a slice ({error})") from error
        with opened:
            request.check_size(opened.size, 4)
            pixels = np.asarray(opened.convert("RGB") if opened.mode == "P" else opened)
            if opened.mode == "P" and (pixels == pixels[..., :1]).all():
                pixels = pixels[..., 0]  # the palette has only greys
    if pixels.dtype == bool:  # Pillow stores True as the byte 255, where NumPy expects 1
        pixels = pixels.view(np.uint8) != 0
    order = "yxc" if pixels.ndim == 3 else "zyx"
    return Volume(request.layout(pixels.shape, pixels.dtype, order, "colour").arrange(pixels))


def read(folder: Path, request: Request) -> Volume:
    files, notes = _series(folder, request)
    per_slice = Request(channel=request.channel, extrude=1, max_voxels=request.max_voxels)
    first = _slice(files[0], per_slice)
    shape, dtype = first.values.shape[1::-1], first.values.dtype
    layout = dataclasses.replace(request, channel=None).layout((len(files), *shape), dtype, "zyx")
    stored = empty_slab((len(files), *shape), dtype, layout.slab)
    for plane, file in zip(stored, files[layout.slab[0]], strict=True):
        values = _slice(file, per_slice).values[..., 0]
        if (values.T.shape, values.dtype) != (shape, dtype):
            raise BadFile(
                f"has slices that differ: {files[0].name} is {size_text(shape[::-1])} of {dtype}, "
                f"and {file.name} is {size_text(values.shape)} of {values.dtype}; remove the "
                "files that do not belong"
            )
        plane[...] = values.T[layout.slab[1:]]
    edges = layout.edges(first.voxel_size, "zyx")
    return Volume(layout.arrange(stored), voxel_size=edges, notes=(*notes, *first.notes))


def write(folder: Path, volume: Volume) -> None:
    if folder.is_dir() and not all(_WRITTEN_NAME.fullmatch(file.name) for file in folder.iterdir()):
        raise ValueError(f"{folder} holds other files; write the slices to a new or empty folder")
    if folder.is_dir() and folder.samefile("."):
        raise ValueError("the slices cannot replace the working folder; name a new one")
    depth = volume.values.shape[2]
    with replacing_folder(folder) as aside:
        for z in range(depth):
            name = f"slice_{z:0{max(4, len(str(depth)))}}.tif"
            tiff.write_pages(aside / name, volume.values[:, :, z].T, volume.voxel_size)


def _slice(file: Path, request: Request) -> Volume:
    try:
        return (tiff.read if file.suffix.lower() in _TIFF else read_image)(file, request)
    except BadFile as error:
        if str(error).startswith("is 3D"):
            raise BadFile(f"holds a whole stack, {file.name}; give that file itself") from error
        raise BadFile(f"has a slice, {file.name}, that {error}") from error


def _natural(file: Path) -> list[tuple[str, int]]:
    """A sort key that compares numbers by value, so that slice2 comes before slice10."""
    parts = re.findall(r"(\D*)(\d*)", file.stem.lower())
    return [(text, int(digits or -1)) for text, digits in parts]


def _series(folder: Path, request: Request) -> tuple[list[Path], list[str]]:
    """The files of the stack in order, and a note that lists any images that were left out."""
    visible = (file for file in folder.iterdir() if not file.name.startswith("."))
    images = sorted((file for file in visible if file.suffix.lower() in _SUFFIXES), key=_natural)
    if not images:
        raise BadFile(
            f"is a folder that is empty of slices ({', '.join(_SUFFIXES)}); name a file in it"
        )
    groups: dict[str, list[Path]] = {}
    for file in images:
        pattern = _LAST_NUMBER.sub("*", file.stem) + file.suffix
        groups.setdefault(pattern.lower(), []).append(file)
    stacks = {pattern: files for pattern, files in groups.items() if len(files) > 1}
    if not stacks:
        unnumbered = len(images) == 1 and not _LAST_NUMBER.search(images[0].stem)
        if unnumbered or len({file.suffix.lower() for file in images}) > 1:
            raise BadFile("is a folder with no series of slices; name a file in it")
        return images, []
    files = stacks[request.choose(dict.fromkeys(stacks, 3), "series")]
    _check_numbers(files)
    strays = [group[0].name for group in groups.values() if len(group) == 1]
    return files, [f"left out, as not named like the slices: {listing(strays)}"] * bool(strays)


def _check_numbers(files: list[Path]) -> None:
    """Raise if the files' numbers show a repeated or a missing slice."""
    numbers = [int(found[0]) if (found := _LAST_NUMBER.search(f.stem)) else 0 for f in files]
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    for step, (before, after) in zip(steps, itertools.pairwise(files), strict=True):
        if step == 0:
            raise BadFile(f"has one slice twice, as {before.name} and {after.name}; remove one")
        if step > min(steps) > 0:
            raise BadFile(
                f"has a slice missing between {before.name} and {after.name}; add it, or number "
                "the files evenly"
            )
