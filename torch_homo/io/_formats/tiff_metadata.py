"""What ImageJ, OME and tifffile say in a TIFF's description: its dimensions and its voxel size."""

from __future__ import annotations

import json
import math
from fractions import Fraction
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from .._errors import damaged
from .._request import Request
from .._spacing import METRES, Spacing, in_unit, unit_named
from ..volume import Volume

_INCH, _CENTIMETRE = 2, 3
_LARGEST_TERM = 2**32 - 1


def claimed_pages(file: Any) -> int:
    """The number of pages according to the file's metadata."""
    if file.is_imagej:
        counts = [int(file.imagej_metadata.get(key, 1)) for key in ("slices", "frames", "channels")]
        return int(file.imagej_metadata.get("images", math.prod(counts)))
    return int(
        max(1, math.prod(_description(file.pages.first).get("shape", ())) // file.pages.first.size)
    )


def is_thin_stack(file: Any) -> bool:
    """Whether the file's one page is a stack of one slice, as :func:`tags_for` marks it."""
    return bool(file.is_imagej and file.imagej_metadata.get("dimensions") == 3)


def check_ome_sizes(file: Any, request: Request) -> None:
    """tifffile lists every plane that an OME header claims, which takes time and memory."""
    for pixels in _ome_images(file):
        sizes = [int(pixels.get(f"Size{axis}", 1)) for axis in "XYZCT"]
        request.check_size(sizes, 1)
        files = {each.get("FileName") for each in pixels.iterfind("{*}TiffData/{*}UUID")}
        planes = math.prod(sizes[2:]) // file.pages.first.samplesperpixel
        counts = [int(each.get("PlaneCount", 1)) for each in pixels.iterfind("{*}TiffData")]
        # The other files of a stack may each have somewhat more pages than this one.
        if (claimed := max([planes, *counts])) > len(file.pages) * max(1, 2 * len(files) - 1):
            raise damaged(f"it has {len(file.pages)} of its {claimed} pages")


def spacing(file: Any, index: int, page: Any) -> tuple[Spacing | None, list[str]]:
    """What the file states for its stack ``index``, which starts with ``page``, and any note."""
    across = [1 / value if value else 0 for value in page.resolution]
    if images := _ome_images(file):
        # Images without pixels in this file make no stack.
        pixels = images[index if len(images) == len(file.series) else 0]
        lengths = [pixels.get(f"PhysicalSize{axis}") for axis in "XYZ"]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "XYZ"]
        if any(lengths):
            return Spacing(lengths, "the OME metadata", units), []
    elif file.is_imagej and (found := _of_imagej(file.imagej_metadata, page, across)):
        return found
    elif "voxel_size" in (description := _description(page)):
        return Spacing(description["voxel_size"], "the TIFF's description"), []
    # A resolution alone is mostly that of a printer. It matters only if the pixels are oblong.
    unit = {_INCH: "inch", _CENTIMETRE: "cm"}.get(page.resolutionunit)
    oblong = not math.isclose(*across, rel_tol=1e-4)
    return Spacing(across, "the TIFF's resolution", unit) if oblong else None, []


def tags_for(volume: Volume, slices: int | None) -> dict[str, Any]:
    """The arguments of ``tifffile.imwrite`` from which ImageJ and ITK take the voxel size.

    ITK needs a resolution in centimetres, which ImageJ can show as micrometres. Lengths without a
    unit become millimetres, as they are to ITK.
    """
    lines: dict[str, object] = {"ImageJ": "1.11a", "images": slices or 1}
    lines |= {"slices": slices, "dimensions": 3} if slices else {}
    tags: dict[str, Any] = {}
    if volume.voxel_size:
        millimetres, _ = in_unit(volume, "mm")
        unit = "um" if volume.unit in ("um", "nm") else "cm"
        ratios = [_rational(10 / h) for h in millimetres[:2]]
        if all(ratios):
            tags = {"resolution": ratios, "resolutionunit": _CENTIMETRE}
            lines |= {"unit": unit, "spacing": millimetres[2] * (1e3 if unit == "um" else 0.1)}
        # The exact numbers in the user's unit. ImageJ drops these lines when it saves the file.
        lines["voxel_size"] = " ".join(str(float(h)) for h in volume.voxel_size)
        lines |= {"voxel_unit": volume.unit} if volume.unit in METRES else {}
    return tags | {"description": "".join(f"{key}={value}\n" for key, value in lines.items())}


def _rational(value: float) -> tuple[int, int] | None:
    """``value`` as a TIFF stores it; None if it is too large or too small for that."""
    if not 1e-5 < value < _LARGEST_TERM:
        return None
    return Fraction(value).limit_denominator(int(_LARGEST_TERM / max(1, value))).as_integer_ratio()


def _description(page: Any) -> dict[str, Any]:
    """The JSON description of a stack that tifffile wrote."""
    text = page.shaped_description or ""
    return dict(json.loads(text)) if text.startswith("{") else {}


def _ome_images(file: Any) -> list[Element]:
    if not (text := file.ome_metadata):
        return []
    if "<!DOCTYPE" in text:  # its entities could expand without bound
        raise damaged("its OME header has a DOCTYPE")
    try:
        return ElementTree.fromstring(text).findall("{*}Image/{*}Pixels")
    except ElementTree.ParseError as error:
        raise damaged(f"its OME header is not valid: {error}") from error


def _of_imagej(
    lines: dict[str, Any], page: Any, across: list[float]
) -> tuple[Spacing, list[str]] | None:
    if "voxel_size" in lines:
        lengths = str(lines["voxel_size"]).split()
        return Spacing(lengths, "the TIFF's description", lines.get("voxel_unit")), []
    unit, depth, notes = unit_named(lines.get("unit")), lines.get("spacing"), []
    if depth is None and (unit is None or (unit == "inch" and across[0] == across[1])):
        return None  # not calibrated, or by a printer's resolution
    if lines.get("unit") == "um" and page.resolutionunit == _CENTIMETRE:
        across = [1e4 * h for h in across]
    if depth is None and claimed_pages(page.parent) > 1:
        depth, notes = 1, ["the file states no spacing of its slices, which to ImageJ means 1"]
    units = [lines.get(f"{axis}unit", unit) for axis in ("", "y", "z")]
    return Spacing([*across, depth], "the ImageJ metadata", units), notes
