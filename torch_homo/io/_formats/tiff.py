"""TIFF stacks. Pages are z, rows are y and columns are x."""

from __future__ import annotations

import contextlib
import importlib.util
import io
import itertools
import logging
import struct
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.atomic import replacing
from .._contents import Contents, slab_shape
from .._errors import INSTALL, BadFile, damaged, library_errors, option
from .._request import Request
from ..volume import Array, DType, Volume
from . import tiff_metadata
from .blocks import mapped

PALETTE_NOTE = "the file has a colour table; its values are taken as stored, without it"

_WHITE_IS_ZERO, _PALETTE, _ORIENTATION = 0, 3, 274
_NOTES = {
    _WHITE_IS_ZERO: "the file shows 0 as white; its values are taken as stored",
    _PALETTE: PALETTE_NOTE,
}
#: The compressions that tifffile decodes by itself: none, deflate, PackBits and LZMA.
_BUILT_IN = (1, 8, 32946, 32773, 34925)


class _Stack(NamedTuple):
    """The pages of a field, its shape, and tifffile's letters for its axes.

    ``series`` is the TIFF series that holds just these pages, if the file's metadata describes one.
    """

    pages: Sequence[Any]
    shape: tuple[int, ...]
    axes: str
    series: Any = None


def read(path: Path, request: Request) -> Contents:
    import tifffile

    with library_errors(), _quiet(), tifffile.TiffFile(path) as file:
        if not file.pages:
            raise damaged("it has no page")
        first = file.pages.first
        request.check_size(first.shape, 1)
        request.check_size([*first.shape, tiff_metadata.claimed_pages(file)], 1)
        tiff_metadata.check_ome_sizes(file, request)
        pages = list(file.pages)
        _check_complete(file, pages)
        index, stack = _stack(file, pages, request)
        keyframes = list({id(page.keyframe): page.keyframe for page in stack.pages}.values())
        for keyframe in keyframes:
            if keyframe.is_tiled:  # a tile may be larger than its image
                request.check_size(keyframe.chunks, 1)
        sizes, dtype, order = _labelled(stack.shape, stack.axes, keyframes[0].dtype)
        if len(sizes) == 2 and request.extrude is None and tiff_metadata.is_thin_stack(file):
            sizes = [1, *sizes]
        layout = request.layout(sizes, dtype, order, "colour")
        stored = _values(path, stack, sizes, layout.slab, request.ranks.size > 1)
        spacing, notes = tiff_metadata.spacing(file, index, stack.pages[0].keyframe)
        notes += [
            note for key, note in _NOTES.items() if any(k.photometric == key for k in keyframes)
        ]
        if "cf" in (file.imagej_metadata or ()):
            notes.append("ImageJ shows calibrated values; these are taken as stored, without that")
        if any(_orientation(keyframe) != 1 for keyframe in keyframes):
            notes.append("the file is shown turned or mirrored; its rows are taken as stored")
        return Contents(layout, stored, spacing, notes=notes)


def write(path: Path, volume: Volume) -> None:
    with replacing(path) as aside:
        write_pages(aside, volume.values.T, volume)


def write_pages(path: Path, values: Array, volume: Volume) -> None:
    """Write ``[z, y, x]`` or ``[y, x]`` of a volume, uncompressed so that any program opens it."""
    import tifffile

    values = np.ascontiguousarray(values, np.uint8 if values.dtype == bool else None)
    tags = tiff_metadata.tags_for(volume, len(values) if values.ndim == 3 else None)
    # Given a real file, tifffile would call tofile, which may not report a full disk.
    content = io.BytesIO()
    tifffile.imwrite(content, values, photometric="minisblack", metadata=None, **tags)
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


def _check_complete(file: Any, pages: list[Any]) -> None:
    """Refuse a stack whose last pages are missing. It would otherwise read as a thinner stack."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    if struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))[0]:
        raise damaged(f"it breaks off after page {len(pages)}")
    for page in pages:
        ends = [sum(part) for part in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if not ends or max(ends) > handle.size or page.shape == ():
            raise damaged(f"page {page.index + 1} is incomplete")
    # ImageJ writes a stack of over 4 GB as one page, followed by the values of all the others.
    claimed, first = tiff_metadata.claimed_pages(file), pages[0]
    if claimed > len(pages) and (
        len(pages) > 1 or first.dataoffsets[0] + claimed * first.nbytes > handle.size
    ):
        raise damaged(f"it has {len(pages)} of its {claimed} pages")


def _stack(file: Any, pages: list[Any], request: Request) -> tuple[int, _Stack]:
    """The stack to read, and its number in the file."""
    parts = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    if any(page is None for series in parts for page in series.pages):
        raise damaged("some of its pages are missing")
    if parts[0].kind in ("generic", "uniform"):
        stacks = _by_size([page for page in pages if not page.is_reduced] or pages)
    elif len(parts) > 1 and all(series.shape == series.keyframe.shape for series in parts):
        stacks = _by_size([series.pages[0] for series in parts])  # written page by page
    else:
        stacks = [_Stack(series.pages, series.shape, series.axes, series) for series in parts]
    if len(stacks) > 1 and request.dataset is None:
        shapes = ", ".join(str(stack.shape) for stack in stacks[:4])
        raise BadFile(
            f"holds several images that differ in size, or several stacks ({shapes}); "
            f"choose one with {option('dataset', f'0 to {len(stacks) - 1}')}"
        )
    index = int(request.choose({str(index): 3 for index in range(len(stacks))}, "stack"))
    return index, stacks[index]


def _by_size(pages: list[Any]) -> list[_Stack]:
    """Stacks of the pages that have one size. tifffile would part them by any tag that differs."""
    places: dict[tuple[int, ...], list[int]] = {}
    for place, page in enumerate(pages):
        places.setdefault((page.keyframe.imagelength, page.keyframe.imagewidth), []).append(place)
    stacks = []
    for own in places.values():
        first, step = pages[own[0]].keyframe, min(np.diff(own), default=0)
        for before, after in itertools.pairwise(own):
            other = pages[after].keyframe
            if (other.shape, other.dtype) != (first.shape, first.dtype):
                raise BadFile(
                    f"has pages that differ in type or colours, {own[0] + 1} and {after + 1}; save "
                    "them all alike"
                )
            if after - before > step:
                raise BadFile(
                    f"has a page of another size amid its stack, page {before + 2}; save them all "
                    "alike"
                )
        shape, axes = (len(own), *first.shape), f"Z{first.axes}"
        stacks.append(
            _Stack([pages[i] for i in own], shape[len(own) == 1 :], axes[len(own) == 1 :])
        )
    return stacks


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
    path: Path, stack: _Stack, shape: list[int], slab: tuple[slice, ...], sharded: bool
) -> Array:
    """Read the part ``slab`` of a stack, whose shape is ``shape`` without its superfluous axes."""
    keyframe, series, pages = stack.pages[0].keyframe, stack.series, list(stack.pages)
    if series and sharded and (offset := series.dataoffset) is not None:
        dtype = keyframe.dtype.newbyteorder(keyframe.parent.byteorder)
        return mapped(path, offset, shape, dtype, slab)
    if series and _decodable(keyframe) and not sharded:
        return np.asarray(series.asarray())
    if [len(pages), *keyframe.shape] != shape:  # a page is not one plane of the first axis
        return _decoded(path, pages, (slice(None),) * keyframe.ndim).reshape(shape)[slab]
    return _decoded(path, pages[slab[0]], slab[1:])


def _decoded(path: Path, pages: Sequence[Any], box: tuple[slice, ...]) -> Array:
    """Decode the pages one at a time, and keep the part ``box`` of each."""
    from PIL import Image

    first = pages[0].keyframe
    stored = np.empty([len(pages), *slab_shape(first.shape, box)], first.dtype)
    with contextlib.ExitStack() as stack:
        image = None
        for plane, page in zip(stored, pages, strict=True):
            if _decodable(page.keyframe):
                plane[...] = page.asarray()[box]
            else:
                _check_for_pillow(page.keyframe)
                image = image or stack.enter_context(Image.open(path))
                plane[...] = _by_pillow(image, page)[box]
    return stored


def _decodable(page: Any) -> bool:
    """Whether tifffile can. It also lists codecs whose modules it would only try to import."""
    import tifffile

    if page.compression in _BUILT_IN and page.predictor in tifffile.TIFF.UNPREDICTORS:
        return True
    has_codecs = importlib.util.find_spec("imagecodecs") is not None
    return has_codecs and page.compression in tifffile.TIFF.DECOMPRESSORS


def _needs_codecs(page: Any) -> BadFile:
    name = getattr(page.compression, "name", page.compression)
    return BadFile(
        f"has {page.dtype} pixels in the compression {name}, which needs the package imagecodecs; "
        + INSTALL
    )


def _check_for_pillow(page: Any) -> None:
    from PIL import TiffImagePlugin

    little = page.parent.byteorder == "<"  # Pillow is unreliable with unusual big-endian pixels
    types = {"bool", "uint8"} | ({"uint16", "float32"} if little else set())
    if page.photometric != _WHITE_IS_ZERO:
        types.add("uint16")
    known = page.compression in TiffImagePlugin.COMPRESSION_INFO
    if not known or page.dtype.name not in types or page.axes not in ("YX", "YXS"):
        raise _needs_codecs(page)


def _orientation(page: Any) -> int:
    found = int(page.tags.valueof(_ORIENTATION, 1))
    return found if 1 <= found <= 8 else 1


def _by_pillow(image: Any, page: Any) -> Array:
    """Decode with Pillow the codecs, such as LZW, for which tifffile would need imagecodecs."""
    keyframe = page.keyframe
    image.seek(page.index)
    try:
        pixels = np.asarray(image)
    except OSError:
        if keyframe.compression.name in ("ZSTD", "WEBP"):  # some builds of Pillow lack them
            raise _needs_codecs(keyframe) from None
        raise
    # Pillow turns and inverts the pixels for display, which has to be undone.
    orientation = _orientation(keyframe)
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    pixels = pixels[::-1] if orientation in (3, 4, 6, 7) else pixels
    pixels = pixels[:, ::-1] if orientation in (2, 3, 7, 8) else pixels
    inverted = keyframe.photometric == _WHITE_IS_ZERO and keyframe.dtype.itemsize == 1
    return ~pixels if inverted else pixels
