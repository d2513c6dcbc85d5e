"""HDF5 files. A dataset is ``[z, y, x]``, unless ``permute_order`` or axis labels say otherwise."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..._core.atomic import write_file
from .._request import BadFile, Request, library_errors
from ..volume import Volume, valid_edges

#: The superblock may follow a user block, whose size is a multiple of 512 bytes.
SIGNATURE = rb"(.{512})*\x89HDF\r\n\x1a\n"


def read(path: Path, request: Request) -> Volume:
    import h5py

    with library_errors(), h5py.File(path, "r") as file:
        found: dict[str, Any] = {}

        def visit(name: str, item: Any) -> None:
            # MATLAB keeps the contents of cell arrays under "#refs#".
            if isinstance(item, h5py.Dataset) and item.shape and not name.startswith("#refs#"):
                found[name] = item

        file.visititems(visit)
        numeric = {name: item.ndim for name, item in found.items() if item.dtype.kind not in "OSU"}
        name = request.choose(numeric)
        dataset = found[name]
        if dataset.external or dataset.is_virtual:  # a missing part would be read as zeros
            raise BadFile(f"keeps the values of {name!r} in other files; give one of those")
        _check_filters(dataset)
        order = _order(dataset)
        layout = request.layout(dataset.shape, dataset.dtype, order)
        values = layout.arrange(dataset[layout.slab])
        if _text(dataset.attrs.get("MATLAB_class")) == "logical":
            values = values != 0
        edges = valid_edges(dataset.attrs.get("voxel_size"))
        if edges is None and (fiji := valid_edges(dataset.attrs.get("element_size_um"))):
            edges = fiji[::-1]
    return Volume(values, name, layout.edges(edges, order))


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


def _order(dataset: Any) -> str:
    """The dataset's stored axes, slowest first."""
    labels = "".join(_text(label) for label in dataset.attrs.get("DIMENSION_LABELS", ()))
    for order in (_text(dataset.attrs.get("permute_order")).lower(), labels.lower()):
        if sorted(order) == ["x", "y", "z"]:
            return order
    return "zyx"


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
