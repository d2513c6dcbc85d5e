"""From a run's flags to the arguments of :func:`optimize`, with the files that they name read."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import io
from ..._core import arguments, memory
from ...design.symmetry import symmetrize
from ...io.matrix import load_matrix
from ...materials import Isotropic
from .._flags import SYMMETRIES, coefficient, components, numbers
from .flags import DEFAULTS, STARTS, Flags


def arguments_of(flags: Flags) -> dict[str, Any]:
    """The arguments that the flags give, and the defaults of those that are missing."""
    found = {name: flags.get(name, default) for name, default in DEFAULTS.items()}
    found["material"] = Isotropic(found.pop("young"), found.pop("poisson"))
    found["symmetry"] = SYMMETRIES[found["symmetry"]]
    if found["start"] == "noise":
        found["start"] = noise(found, found["volume"], found["seed"])
    elif found["start"] not in (None, *STARTS):
        found["start"] = _densities(Path(found["start"]))
    if "direction" in flags:
        found["direction"] = numbers(flags["direction"]) or flags["direction"]
    if flags.get("stress", "worst") != "worst":
        found["stress"] = components(flags["stress"])
    if "target_conductivity" in flags:
        if "target" in flags:
            raise ValueError("give --target or --target-conductivity, not both")
        given = np.array(coefficient(flags["target_conductivity"]), float)
        found["target"] = torch.from_numpy(given if given.ndim else given * np.eye(3))
    if "target" in flags:
        found["target"] = load_matrix(flags["target"])
    for name in flags.keys() & {"keep_solid", "keep_void"}:
        found[name] = _densities(Path(flags[name])) > 0.5
    return found


def noise(settings: dict[str, Any], volume: float, seed: int) -> Tensor:
    """Independent densities around the volume, with the settings' resolution and symmetry."""
    shape, volume = tuple(settings["resolution"]), arguments.volume_fraction(volume)
    needed = 16 * math.prod(shape)
    memory.require(needed, memory.HOST, f"a start of shape {shape}")
    seed = arguments.whole_number(seed, "seed", 0) % 2**63
    random = torch.Generator().manual_seed(seed)
    uniform = torch.rand(shape, generator=random, dtype=torch.float32, device=memory.HOST)
    return symmetrize(volume + (2 * uniform - 1) * min(volume, 1 - volume), settings["symmetry"])


def _densities(path: Path) -> Tensor:
    """Densities from 0 to 1, from a file of densities, a binary image, a level set or a result."""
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
    low, high = map(float, values.aminmax())
    if low < -1e-6 or high > 1 + 1e-6:
        raise ValueError(
            f"{path} has values from {low:g} to {high:g}, not densities from 0 to 1; "
            "make it binary with torch-homo export --threshold T"
        )
    if high <= 0:
        raise ValueError(f"{path} has no solid; choose another file")
    return values.clamp(0, 1)
