"""DICOM: a folder of slices, or one file of frames. Columns are x, rows y, and z their normal."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._contents import Contents, scaled, slab_shape
from .._errors import BadFile, library, library_errors, listing, size_text
from .._request import Request
from .._spacing import Spacing
from ..volume import Array, DType

SIGNATURE = rb".{128}DICM"

#: Positions are rounded, so the distance of two slices may be off by this share.
_UNEVEN = 0.05
_FLOATS = ("FloatPixelData", "DoubleFloatPixelData")


class _Frame(NamedTuple):
    file: Path
    number: int
    header: Any

    def get(self, keyword: str, group: str) -> Any:
        """An attribute. An enhanced file keeps it in a ``group``, for one frame or for all."""
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.number : self.number + 1]
        for groups in (*own, *self.header.get("SharedFunctionalGroupsSequence", [])):
            for item in groups.get(f"{group}Sequence", []):
                if item.get(keyword) is not None:
                    return item.get(keyword)
        return self.header.get(keyword)

    def __str__(self) -> str:
        return self.file.name + f" (frame {self.number + 1})" * (_count(self.header) > 1)


def files_in(folder: Path) -> list[Path]:
    """The DICOM files in a folder, which often have no extension."""

    def is_dicom(file: Path) -> bool:
        with file.open("rb") as opened:
            return opened.read(132)[128:] == b"DICM"

    visible = (file for file in folder.iterdir() if not file.name.startswith("."))
    return sorted(file for file in visible if file.is_file() and is_dicom(file))


def read(path: Path, request: Request) -> Contents:
    pydicom = library("pydicom", "pydicom", "DICOM")
    with library_errors(), warnings.catch_warnings(action="ignore"):
        name, headers, notes = _series(pydicom, path, request)
        first, count = next(iter(headers.values())), sum(map(_count, headers.values()))
        plane, dtype = _plane(first), _dtype(headers)
        shape = (count, *plane) if count > 1 or path.is_dir() else plane
        layout = request.layout(shape, dtype, "zyxc"[-len(shape) :], "colour")
        frames = [
            _Frame(f, n, header) for f, header in headers.items() for n in range(_count(header))
        ]
        frames, spacing = _in_order(frames)
        slab = layout.slab if len(shape) == 4 else (slice(None), *layout.slab)
        frames = frames[slab[0]]
        stored = np.empty([len(frames), *slab_shape(plane, slab[1:])], dtype)
        for place, pixels in _decoded(pydicom, frames):
            stored[place] = pixels.reshape(plane)[slab[1:]]
        slopes, intercepts = (
            [float(frame.get(key, "PixelValueTransformation") or default) for frame in frames]
            for key, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
        )
        if first.get("PhotometricInterpretation") == "MONOCHROME1":
            notes.append("the file shows 0 as white; its values are taken as stored")
        if "ModalityLUTSequence" in first or "RedPaletteColorLookupTableDescriptor" in first:
            notes.append("the file has a table of values; they are taken as stored, without it")
    return Contents(layout, scaled(stored, slopes, intercepts), spacing, name, notes)


def _count(header: Any) -> int:
    return max(1, int(header.get("NumberOfFrames") or 1))


def _plane(header: Any) -> tuple[int, ...]:
    return header.Rows, header.Columns, header.get("SamplesPerPixel") or 1


def _series(pydicom: Any, path: Path, request: Request) -> tuple[str, dict[Path, Any], list[str]]:
    """The name of the series to read, the header of each of its files, and any note."""
    found: dict[tuple[str, bool], dict[Path, Any]] = {}
    for file in files_in(path) if path.is_dir() else [path]:
        header = pydicom.dcmread(file, defer_size=1024)
        if _count(header) > file.stat().st_size:
            raise BadFile(f"is truncated or damaged ({file.name} claims more frames than bytes)")
        if "Rows" in header:
            is_scout = "LOCALIZER" in (header.get("ImageType") or ())
            found.setdefault((header.get("SeriesInstanceUID", ""), is_scout), {})[file] = header
        elif (
            "Image Storage"
            in pydicom.uid.UID(header.file_meta.get("MediaStorageSOPClassUID") or "").name
        ):
            raise BadFile(f"has a slice, {file.name}, that is truncated or damaged; copy it again")
    series: dict[str, dict[Path, Any]] = {}
    for headers in found.values():
        name = str(next(iter(headers.values())).get("SeriesNumber") or 1)
        series[f"{name}.{len(series)}" if name in series else name] = headers
    frames = {name: sum(map(_count, headers.values())) for name, headers in series.items()}
    name = request.choose({name: 2 + (count > 1) for name, count in frames.items()}, "series")
    others = [other for other in series if other != name]
    return name, series[name], [f"left out, as other series: {listing(others)}"] * bool(others)


def _dtype(headers: dict[Path, Any]) -> DType:
    """The type of the pixels. Raises unless all files have the same size and type."""
    from pydicom.pixels.utils import pixel_dtype

    (first, plane, dtype), *others = (
        (file, _plane(header), pixel_dtype(header, as_float=any(key in header for key in _FLOATS)))
        for file, header in headers.items()
    )
    for file, *kind in others:
        if kind != [plane, dtype]:
            raise BadFile(
                f"has slices that differ in size or type from {first.name}, which is "
                f"{size_text(plane[1::-1])} of {dtype}; remove {file.name} if it does not belong"
            )
    return np.dtype(dtype)


def _in_order(frames: list[_Frame]) -> tuple[list[_Frame], Spacing | None]:
    """The frames along their normal, and the voxel that their positions give."""

    def common(keyword: str, group: str) -> Array:
        values = [np.array(frame.get(keyword, group) or (), float, ndmin=1) for frame in frames]
        for frame, value in zip(frames, values, strict=True):
            if value.shape != values[0].shape or not np.allclose(value, values[0], 1e-3, 1e-4):
                raise BadFile(
                    f"has slices that differ in their {keyword}, {frames[0]} and {frame}; remove "
                    "the files that do not belong"
                )
        return values[0]

    # PixelSpacing starts with the distance of the rows.
    across = common("PixelSpacing", "PixelMeasures")[::-1].tolist()
    along = common("ImageOrientationPatient", "PlaneOrientation").reshape(-1, 3)
    directions = np.vstack([along, np.cross(*along)]) if along.any() else None
    positions = [frame.get("ImagePositionPatient", "PlanePosition") for frame in frames]
    # A plain file of frames has only the position of the first.
    placed = all(positions) and len({tuple(each) for each in positions}) > 1
    if placed:
        normal = np.eye(3)[2] if directions is None else directions[2]
        heights = np.array(positions, float) @ normal
    elif _count(frames[0].header) == len(frames):
        offsets = frames[0].header.get("GridFrameOffsetVector") or range(len(frames))
        heights = np.array(offsets, float, ndmin=1)[: len(frames)]
    else:
        heights = np.array([frame.header.get("InstanceNumber") or 0 for frame in frames], float)
    order = np.argsort(heights, kind="stable").tolist()
    frames, gaps = [frames[index] for index in order], np.diff(heights[order])
    _check_gaps(frames, gaps)
    source = "PixelSpacing and the slices' positions"
    if placed:
        step = np.subtract(*np.array(positions, float)[[order[-1], order[0]]]) / len(gaps)
        depth: Any = gaps.mean()
        if np.linalg.norm(step - depth * normal) > 0.01 * depth:
            raise BadFile("has sheared voxels, from a tilted gantry; resample it to a regular grid")
    elif len(gaps) and "GridFrameOffsetVector" in frames[0].header:
        depth = gaps.mean()
    else:
        stated = {
            k: frames[0].get(k, "PixelMeasures") for k in ("SpacingBetweenSlices", "SliceThickness")
        }
        key = next((key for key, value in stated.items() if value), "")
        depth, source = stated.get(key), " and ".join(filter(None, ["PixelSpacing", key]))
    return frames, Spacing([*across, depth], source, "mm", directions) if across else None


def _check_gaps(frames: list[_Frame], gaps: Array) -> None:
    usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 0
    if len(gaps) and gaps.min() <= _UNEVEN * usual:
        before, after = frames[gaps.argmin() :][:2]
        raise BadFile(f"has one slice twice, as {before} and {after}; keep one of each")
    for gap, before, after in zip(gaps, frames, frames[1:], strict=False):
        if abs(gap - usual) > _UNEVEN * usual:
            raise BadFile(
                f"has a slice missing between {before} and {after}, or uneven slices: they are "
                f"{gap:g} apart, and others {usual:g}; add it, or resample the series"
            )


def _decoded(pydicom: Any, frames: list[_Frame]) -> Iterator[tuple[int, Array]]:
    """The place of each frame in ``frames``, and its pixels. Each file is opened once."""
    places: dict[Path, dict[int, int]] = {}
    for place, frame in enumerate(frames):
        places.setdefault(frame.file, {})[frame.number] = place
    for file, wanted in places.items():
        header = frames[next(iter(wanted.values()))].header
        syntax = header.file_meta.TransferSyntaxUID
        source = header if syntax.is_deflated else file
        try:
            planes = pydicom.pixels.iter_pixels(source, indices=sorted(wanted))
            for number, pixels in zip(sorted(wanted), planes, strict=True):
                yield wanted[number], pixels
        except (ValueError, AttributeError, EOFError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and syntax.is_compressed:
                raise BadFile(
                    f"has a slice, {file.name}, that no installed package can decode "
                    f"({syntax.name}); unless it is damaged, `pip install python-gdcm` helps"
                ) from error
            cause = " ".join(str(error).split())[:200]
            raise BadFile(
                f"has a slice, {file.name}, that is truncated or damaged ({cause})"
            ) from error
