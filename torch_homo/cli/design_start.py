"""The start of ``torch-homo optimize``: a kind, in our words or homo3d's, or a file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import io
from .._core import arguments, memory
from ..design.parametrizations import starts
from ..design.symmetry import symmetrize

KINDS = (*starts.KINDS, "noise")

#: A seed replays any run, so homo3d's replayed start is the random one too.
_NAMES = {kind.lower(): kind for kind in KINDS} | dict.fromkeys(
    ["rand", "randc", "reprandc"], "random"
)
#: homo3d's names for a start that comes from ``-in FILE``.
_FROM_FILE = ("manual", "interp")


def settled(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags with ``start`` as one of ``KINDS``, or as an absolute path."""
    flags = dict(flags)
    start, file = flags.get("start"), flags.pop("start_file", None)
    if file is not None:
        if start is not None and start.lower() not in _FROM_FILE:
            raise ValueError(f"the start is both {start} and the file {file}; give only one")
        flags["start"] = os.path.abspath(file)
    elif start is None:
        pass
    elif start.lower() in _NAMES:
        flags["start"] = _NAMES[start.lower()]
    elif start.lower() in _FROM_FILE:
        raise ValueError(f"the start {start} reads a file; name it with -in FILE")
    elif os.path.exists(start):
        flags["start"] = os.path.abspath(start)
    else:
        raise ValueError(f"the start {start} is no file, and none of {', '.join(KINDS)}")
    return flags


def resolve(settings: Mapping[str, Any]) -> str | Tensor | None:
    """The ``start`` for ``optimize``, from all of its other arguments."""
    start: str | None = settings["start"]
    if start == "noise":
        return _noise(settings)
    return start if start is None or start in KINDS else densities(Path(start))


def _noise(settings: Mapping[str, Any]) -> Tensor:
    """Independent densities around the volume, averaged to have the symmetry."""
    shape = arguments.grid_shape(settings["resolution"], "resolution")
    volume = arguments.volume_fraction(settings["volume"])
    needed = 16 * shape[0] * shape[1] * shape[2]
    memory.require(needed, torch.device("cpu"), f"a start of shape {shape}", "use a coarser grid")
    seed = arguments.whole_number(settings["seed"], "seed", 0) % 2**63
    noise = torch.rand(shape, generator=torch.Generator().manual_seed(seed))
    return symmetrize(volume + (2 * noise - 1) * min(volume, 1 - volume), settings["symmetry"])


def densities(path: Path) -> Tensor:
    """Densities from 0 to 1, a binary image, a level set, or an earlier result."""
    if (path / "design.npz").is_file():
        path /= "design.npz"
    try:
        volume = io.read(path)
    except ValueError as error:
        hint = "; torch-homo export takes that option, and converts the file" * ("--" in str(error))
        raise ValueError(f"{error}{hint}") from error
    values = arguments.as_field(volume.tensor(), str(path))
    peak = float(arguments.check_values(values, str(path))[0])
    if volume.level_set:
        values = (values < 0).float()
    elif peak > 1 and ((values == 0) | (values == peak)).all():
        values = values / peak
    low, high = values.min().item(), values.max().item()
    if low < -1e-6 or high > 1 + 1e-6:
        raise ValueError(
            f"{path} has values from {low:g} to {high:g}, not densities from 0 to 1; "
            "make it binary with torch-homo export --threshold T"
        )
    if high <= 0:
        raise ValueError(f"{path} has no solid; choose another file")
    return values.clamp(0, 1)
