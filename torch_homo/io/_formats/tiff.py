"""TIFF stacks. Pages are z, rows are y and columns are x."""

from __future__ import annotations

import contextlib
import io
import json
import logging
import math
import re
import struct
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.atomic import replacing
from .._request import BadFile, Request, damaged, empty_slab, library_errors, mapped, option
from ..volume import Array, DType, Edges, Volume, valid_edges

_WHITE_IS_ZERO, _PALETTE = 0, 3
_NOTES = {
    _WHITE_IS_ZERO: "the file shows 0 as white; its values are taken as stored",
    _PALETTE: "the file has a colour table; its values are taken as stored, without it",
}


def read(path: Path, request: Request) -> Volume:
    import tifffile

    with library_errors(), _quiet(), tifffile.TiffFile(path) as file:
        if not file.pages:
            raise damaged("it has no page")
        first = file.pages.first
        request.check_size(first.shape, 1)
        request.check_size([*first.shape, _claimed_pages(file)], 1)
        for depth in re.findall(r'SizeZ="(\d+)"', file.ome_metadata or ""):
            request.check_size([first.imagewidth, first.imagelength, int(depth)], 1)
        _check_complete(file)
        parts, shape, axes = _stack(file, request)
        keyframe = parts[0].keyframe
        sizes, dtype, order = _labelled(shape, axes, keyframe.dtype)
        layout = request.layout(sizes, dtype, order, "colour")
        stored = _values(path, parts, sizes, layout.slab, request.ranks.size > 1)
        edges = layout.edges(_voxel_size(file), "zyx")
        note = _NOTES.get(keyframe.photometric)
        return Volume(layout.arrange(stored), voxel_size=edges, notes=(note,) if note else ())


def write(path: Path, volume: Volume) -> None:
    with replacing(path) as aside:
        write_pages(aside, volume.values.T, volume.voxel_size)


def write_pages(path: Path, values: Array, voxel_size: Edges) -> None:
    """Write ``[z, y, x]`` or ``[y, x]``, uncompressed so that any program opens it."""
    import tifffile

    metadata: dict[str, Any] = {"axes": "ZYX"[-values.ndim :]}
    if voxel_size is not None:
        metadata["voxel_size"] = voxel_size
    values = np.ascontiguousarray(values, np.uint8 if values.dtype == bool else None)
    # Given a real file, tifffile would call tofile, which may not report a full disk.
    content = io.BytesIO()
    tifffile.imwrite(content, values, photometric="minisblack", metadata=metadata)
    path.write_bytes(content.getbuffer())


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Silence tifffile, which logs a file's faults and carries on. This module raises instead."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(drop)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.removeFilter(drop)


def _description(file: Any) -> dict[str, Any]:
    """The JSON description of the first stack, in a file that tifffile wrote."""
    text = file.pages.first.shaped_description or ""
    return dict(json.loads(text)) if text.startswith("{") else {}


def _claimed_pages(file: Any) -> int:
    """The number of pages according to the file's metadata."""
    if file.is_imagej:
        return int(file.imagej_metadata.get("images", 1))
    return int(max(1, math.prod(_description(file).get("shape", ())) // file.pages.first.size))


def _check_complete(file: Any) -> None:
    """Refuse a stack whose last pages are missing. It would otherwise read as a thinner stack."""
    handle, pages = file.filehandle, list(file.pages)
    handle.seek(file.pages.next_page_offset)
    if struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))[0]:
        raise damaged(f"it breaks off after page {len(pages)}")
    for page in pages:
        ends = [sum(part) for part in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if not ends or max(ends) > handle.size or page.shape == ():
            raise damaged(f"page {page.index + 1} is incomplete")
    # ImageJ writes a stack of over 4 GB as one page, followed by the values of all the others.
    claimed, first = _claimed_pages(file), pages[0]
    if claimed > len(pages) and (
        len(pages) > 1 or first.dataoffsets[0] + claimed * first.nbytes > handle.size
    ):
        raise damaged(f"it has {len(pages)} of its {claimed} pages")


def _stack(file: Any, request: Request) -> tuple[list[Any], tuple[int, ...], str]:
    """The TIFF series that make up the field, its shape, and tifffile's letters for its axes."""
    parts = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    kinds = {(series.shape, series.dtype) for series in parts}
    if len(parts) > 1 and len(kinds) == 1 and parts[0].shape == parts[0].keyframe.shape:
        return parts, (len(parts), *parts[0].shape), "Z" + parts[0].axes  # written page by page
    if len(parts) > 1 and request.dataset is None:
        shapes = ", ".join(str(series.shape) for series in parts[:4])
        raise BadFile(
            f"holds several images that differ in size or type, or several stacks ({shapes}); "
            f"choose one with {option('dataset', f'0 to {len(parts) - 1}')}"
        )
    series = parts[int(request.choose({str(index): 3 for index in range(len(parts))}, "stack"))]
    if any(page is None for page in series.pages):
        raise damaged("some of its pages are missing")
    return [series], series.shape, series.axes


def _labelled(shape: Sequence[int], axes: str, dtype: Any) -> tuple[list[int], DType, str]:
    """Translate tifffile's shape, axes and type into the arguments of ``Request.layout``."""
    if dtype is None:
        raise BadFile("has a pixel type that cannot be read; save it with 8, 16 or 32 bits")
    if len(shape) <= 3 and "S" not in axes:
        # Pages are z, whether the file calls them slices, frames or channels.
        return list(shape), dtype, "zyx"
    kept = [(n, axis) for n, axis in zip(shape, axes, strict=True) if n > 1 or axis in "ZYX"]
    letters = {"X": "x", "Y": "y", "Z": "z", "S": "c", "C": "c"}
    order = "".join(letters.get(axis, "c" if "Z" in axes else "z") for _, axis in kept)
    return [n for n, _ in kept], dtype, order if order.count("c") == 1 else "zyx"


def _values(
    path: Path, parts: list[Any], shape: list[int], slab: tuple[slice, ...], sharded: bool
) -> Array:
    """Read the part ``slab`` of the series ``parts``, whose combined shape is ``shape``."""
    keyframe = parts[0].keyframe
    if sharded and len(parts) == 1 and (offset := parts[0].dataoffset) is not None:
        return mapped(
            path, offset, shape, keyframe.dtype.newbyteorder(keyframe.parent.byteorder), slab
        )
    if _decodable(keyframe) and not sharded:
        return np.stack([part.asarray() for part in parts])
    pages = [page for part in parts for page in part.pages]
    if [len(pages), *keyframe.shape] != shape:  # a page is not one plane of the first axis
        return _decoded(path, keyframe, pages, (slice(None),) * keyframe.ndim).reshape(shape)[slab]
    return _decoded(path, keyframe, pages[slab[0]], slab[1:])


def _decoded(path: Path, keyframe: Any, pages: Sequence[Any], box: tuple[slice, ...]) -> Array:
    """Decode the pages one at a time, and keep the part ``box`` of each."""
    stored = empty_slab((len(pages), *keyframe.shape), keyframe.dtype, (slice(None), *box))
    images = (
        (page.asarray() for page in pages)
        if _decodable(keyframe)
        else _by_pillow(path, keyframe, pages)
    )
    for plane, image in zip(stored, images, strict=True):
        plane[...] = image[box]
    return stored


def _decodable(page: Any) -> bool:
    import tifffile

    return page.compression in tifffile.TIFF.DECOMPRESSORS and (
        page.predictor in tifffile.TIFF.UNPREDICTORS
    )


def _by_pillow(path: Path, keyframe: Any, pages: Sequence[Any]) -> Iterator[Array]:
    """Decode with Pillow the codecs, such as LZW, for which tifffile would need imagecodecs."""
    from PIL import Image

    little = keyframe.parent.byteorder == "<"  # Pillow is unreliable with unusual big-endian pixels
    types = {"bool", "uint8"} | ({"uint16", "float32"} if little else set())
    if keyframe.photometric != _WHITE_IS_ZERO:
        types.add("uint16")
    if keyframe.dtype.name not in types or keyframe.axes not in ("YX", "YXS"):
        raise BadFile(
            f"has {keyframe.dtype} pixels in a compression that needs `pip install imagecodecs`"
        )
    # Pillow inverts such pixels for display, which has to be undone.
    inverted = keyframe.photometric == _WHITE_IS_ZERO and keyframe.dtype.itemsize == 1
    with Image.open(path) as image:
        for page in pages:
            image.seek(page.index)
            pixels = np.asarray(image)
            yield ~pixels if inverted else pixels


def _voxel_size(file: Any) -> Edges:
    """The voxel's edges, if the file gives the page spacing. A resolution alone may be a dpi."""
    if file.is_imagej and "spacing" in file.imagej_metadata:
        across = [1 / value if value else 0 for value in file.pages.first.resolution]
        mixed = {"yunit", "zunit"} & file.imagej_metadata.keys()
        return None if mixed else valid_edges([*across, file.imagej_metadata["spacing"]])
    if file.is_ome:
        found = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', file.ome_metadata))
        units = {found.get(f"{axis}Unit", "\xb5m") for axis in "XYZ"}
        return valid_edges([found.get(axis) for axis in "XYZ"]) if len(units) == 1 else None
    return valid_edges(_description(file).get("voxel_size"))
