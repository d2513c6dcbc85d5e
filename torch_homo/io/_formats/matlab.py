"""MATLAB's ``.mat``. ``A(i, j, k)`` is the voxel at x = i, y = j, z = k."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from ..._core.atomic import replacing
from .._contents import Contents
from .._errors import BadFile, library_errors
from .._request import Request
from .._spacing import Spacing
from ..volume import Volume
from . import hdf5

#: The NumPy type of each numeric MATLAB class.
_TYPES = {"logical": "bool", "single": "float32", "double": "float64"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read(path: Path, request: Request) -> Contents:
    import scipy.io

    with path.open("rb") as file, library_errors():
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            # Version 7.3 is HDF5, in which MATLAB's first index is the last.
            return hdf5.read(path, request)
        variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        numeric = {name: len(size) for name, (size, kind) in variables.items() if kind in _TYPES}
        if variables and not numeric:
            kinds = " and ".join(sorted({kind for _, kind in variables.values()}))
            raise BadFile(f"holds only {kinds} variables; save the field as an array of its own")
        name = request.choose(numeric, "variable")
        shape, kind = variables[name]
        layout = request.layout(shape, np.dtype(_TYPES[kind]), "xyz")
        sized = "voxel_size" in numeric and math.prod(variables["voxel_size"][0]) <= 9
        stored = scipy.io.loadmat(file, variable_names=[name, *["voxel_size"] * sized])
        if stored[name].dtype.kind == "c":
            raise BadFile("holds complex values; a field needs real numbers")
    spacing = Spacing(stored.get("voxel_size"), "the variable voxel_size", stored=None)
    values = stored[name].astype(_TYPES[kind], copy=False)
    return Contents(layout, values, spacing if "voxel_size" in variables else None, name)


def write(path: Path, volume: Volume) -> None:
    import scipy.io

    if volume.values.nbytes >= 2**31:
        raise ValueError(f"a variable in {path} must be under 2 GB; save the field as .h5")
    valid = re.fullmatch(r"[A-Za-z]\w{0,62}", volume.name or "", re.ASCII)
    variables = {} if volume.voxel_size is None else {"voxel_size": np.array(volume.voxel_size)}
    variables[valid[0] if valid else "density"] = volume.values
    with replacing(path) as aside, aside.open("wb") as file:
        scipy.io.savemat(file, variables, do_compression=True, long_field_names=True)
