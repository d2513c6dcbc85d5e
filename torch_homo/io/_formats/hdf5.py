"""HDF5 files. A dataset is ``[z, y, x]``, unless ``permute_order`` or axis labels say otherwise."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.atomic import write_file
from .._contents import Contents
from .._errors import BadFile, library_errors, listing, option
from .._request import Request
from .._spacing import SET_IT, Spacing
from ..volume import Volume

#: The superblock may follow a user block, whose size is a multiple of 512 bytes.
SIGNATURE = rb"(.{512})*\x89HDF\r\n\x1a\n"

#: Datasets that describe a field, and that could pass for a 2D one.
_METADATA = re.compile(r"voxel_size|ITKImage/\w+/Directions")
#: Attributes that may be a voxel size, in an order that nothing states.
_UNCLEAR = re.compile(r"spacings?|resolution|(pixel|voxel|element)[ _]?(size|spacing|res).*", re.I)


def read(path: Path, request: Request) -> Contents:
    import h5py

    with library_errors(), h5py.File(path, "r") as file:
        found: dict[str, Any] = {}

        def visit(name: str, item: Any) -> None:
            # MATLAB keeps the contents of cell arrays under "#refs#".
            if isinstance(item, h5py.Dataset) and item.shape and not name.startswith("#refs#"):
                found[name] = item

        file.visititems(visit)
        numeric = {name: item.ndim for name, item in found.items() if item.dtype.kind not in "OSU"}
        numeric |= {name: 0 for name in numeric if _METADATA.fullmatch(name)}
        name = request.choose(numeric)
        dataset = found[name]
        if dataset.external or dataset.is_virtual:  # a missing part would be read as zeros
            raise BadFile(f"keeps the values of {name!r} in other files; give one of those")
        _check_filters(dataset)
        request.check_size(dataset.chunks or (), 1)
        order, notes = _stated_order(dataset, request)
        spacing = _spacing(dataset, order)
        order = order or _order_of_program(dataset)
        layout = request.layout(dataset.shape, dataset.dtype, order or "zyx")
        values = dataset[layout.slab]
        if _text(dataset.attrs.get("MATLAB_class")) == "logical":
            values = values != 0
        unclear = [
            key for item in _outwards(dataset) for key in item.attrs if _UNCLEAR.fullmatch(key)
        ]
        if unclear and not spacing:
            notes.append(
                f"{listing(unclear)} may give the voxel size, but in no known order, so the voxels "
                f"are taken as cubes; {SET_IT}"
            )
    return Contents(layout, values, spacing, name, notes)


def write(path: Path, volume: Volume) -> None:
    import h5py

    # HDF5 does not recover from a full disk, so the file is made in memory.
    with h5py.File.in_memory() as file:
        stored = np.ascontiguousarray(volume.values.T)
        dataset = file.create_dataset(volume.name or "density", data=stored, compression="gzip")
        dataset.attrs["permute_order"] = "zyx"
        if volume.voxel_size is not None:
            dataset.attrs["voxel_size"] = volume.voxel_size
        file.flush()
        image = file.id.get_file_image()
    write_file(path, image)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _stated_order(dataset: Any, request: Request) -> tuple[str | None, list[str]]:
    """The dataset's stored axes, slowest first, if it names them; and a note if it fails to."""
    labels = [_text(label) for label in dataset.attrs.get("DIMENSION_LABELS", ())]
    stated = [list(_text(dataset.attrs.get("permute_order", ""))), labels]
    for words in stated:
        # Such as "x", "X (mm)" or "x_axis". Any other label is that of channels or times.
        letters = (re.match(r"\W*([xyz])(?![a-z])", word.lower()) for word in words)
        order = "".join(found[1] if found else "c" for found in letters)
        spatial = "".join(sorted(order.replace("c", "")))
        if spatial == "xyz" and len(order) in (3, dataset.ndim):
            return order, []
        if spatial == "xy" and len(order) == dataset.ndim == 2:
            return order, []
    unknown = [word for words in stated for word in words if word] if request.axes is None else []
    return None, [
        f"the axes' names {listing(unknown)} are not x, y and z, so the order is taken as z, y, x; "
        f"{option('axes', 'ORDER')} sets another"
    ] * bool(unknown)


def _order_of_program(dataset: Any) -> str | None:
    """The stored axes in the files of DREAM.3D, VTK and ITK: any times, space, any components."""
    top = dataset.name.split("/")[1]
    if top in ("DataStructure", "DataContainers"):
        order = "zyx"
    elif top == "VTKHDF":
        order = "czyx" if "Steps" in dataset.file[top] else "zyx"
    elif top == "ITKImage" and "Dimension" in dataset.parent:
        count = min(len(dataset.parent["Dimension"]), dataset.ndim)
        order = "zyx"[-count:].rjust(count, "c")
    else:
        return None
    return order.ljust(dataset.ndim, "c") if len(order) <= dataset.ndim else None


def _outwards(item: Any) -> Iterator[Any]:
    """A dataset, and then the groups around it."""
    yield item
    while item.name != "/":
        yield (item := item.parent)


def _spacing(dataset: Any, order: str | None) -> Spacing | None:
    """The nearest statement of a voxel size, in the layout of any program that has one."""
    import h5py

    def small(group: Any, name: str) -> Any:
        found = group.get(name) if isinstance(group, h5py.Group) else None
        if found is None or not isinstance(found, h5py.Dataset):
            return None
        return found[()] if math.prod(found.shape or ()) <= 16 else None

    stored = order and order.replace("c", "")
    for item in _outwards(dataset):
        attributes = item.attrs
        if "voxel_size" in attributes:
            return Spacing(attributes["voxel_size"], "the attribute voxel_size", stored=stored)
        if "element_size_um" in attributes:  # Fiji's, for the stored axes from the slowest on
            lengths, axes = np.ravel(attributes["element_size_um"])[::-1], stored or "zyx"
            if len(lengths) == len(axes) == 3:
                lengths = lengths[[axes[::-1].index(axis) for axis in "xyz"]]
            return Spacing(lengths, "the attribute element_size_um", "um", stored=axes)
        if "_SPACING" in attributes:
            return Spacing(attributes["_SPACING"], "DREAM.3D's geometry")
        if (lengths := small(item, "_SIMPL_GEOMETRY/SPACING")) is not None:
            return Spacing(lengths, "DREAM.3D's geometry")
        if item.name == "/VTKHDF" and "Spacing" in attributes:
            columns = np.reshape(attributes.get("Direction", np.eye(3)), (3, 3))
            return Spacing(attributes["Spacing"], "VTKHDF's Spacing", directions=columns.T)
        if item.name.startswith("/ITKImage/") and small(item, "Spacing") is not None:
            lengths, rows = (np.asarray(small(item, key)) for key in ("Spacing", "Directions"))
            return Spacing(lengths[:3], "ITK's Spacing", directions=rows[:3, :3])
        if (lengths := small(item, "voxel_size")) is not None:
            return Spacing(lengths, "the variable voxel_size", stored=stored)
    return None


def _check_filters(dataset: Any) -> None:
    """Raise if the dataset needs a compression filter that h5py does not have."""
    import h5py

    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        code, _, _, name = settings.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            raise BadFile(
                f"is compressed with the filter {_text(name)[:40] or code!r}, which h5py lacks; "
                "convert it with `h5repack -f GZIP=4`"
            )
