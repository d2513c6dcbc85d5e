"""Starting densities: the paper's random fields, sheets on minimal surfaces, and plates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backend import stencil
from ..._core import arguments, memory
from ..._distributed.dtensor import chunks, from_slab
from ..._distributed.ranks import Ranks
from ..._solver.symmetry import orbits
from ...geometry._orbits import Orbits
from ...geometry._slabs.orbits import orbits_on
from ...geometry.shapes import SURFACES
from ..optimizers.oc import MIN_DENSITY

#: The surfaces that have none of the three symmetries.
_ASYMMETRIC = {"G": "the gyroid", "D": "the diamond surface"}
#: Flat walls on all the planes of cubic families: their Miller indices and relative thicknesses.
#: The last is the mix that is isotropic when its walls are thin.
PLATES: dict[str, dict[tuple[int, ...], float]] = {
    "plates100": {(1, 0, 0): 1.0},
    "plates110": {(1, 1, 0): 1.0},
    "plates111": {(1, 1, 1): 1.0},
    "plates100-111": {(1, 0, 0): 1.54, (1, 1, 1): 1.0},
}
KINDS = ("random", *SURFACES, *PLATES)

_CPU = torch.device("cpu")
_STEEPNESS = 15.0
#: The voxels over which a plate's density falls from 1 to 0.
_EDGE = 1.5
#: The random field is smooth, so beyond this many samples a period it is interpolated.
_SAMPLES_A_PERIOD = 12


def initial_density(
    shape: int | Sequence[int],
    volume: float = 0.3,
    kind: str = "random",
    symmetry: str | None = None,
    seed: int = 0,
    *,
    periods: int = 10,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str | None = None,
    group: Any = None,
) -> Tensor:
    """A density ``[x, y, z]`` with mean ``volume``, between 0.001 and ``min(1.5 * volume, 1)``.

    Plates reach 1: a wall that starts grey and thick soon breaks up into struts.

    Args:
        shape: the number of voxels along each axis, or one number for a cube.
        volume: the mean density.
        kind: ``"random"``, or a sheet on the surface ``"P"``, ``"G"``, ``"D"`` or ``"IWP"``; or
            ``"plates100"``, ``"plates110"``, ``"plates111"`` or ``"plates100-111"``: walls on
            those cubic planes.
        symmetry: the symmetry that the result has, exactly. G and D have none.
        seed: selects the random field, or the plates' slight roughness; torch's global generator
            is not touched.
        periods: the highest frequency of the random field's sines and cosines (the paper's n).
        dtype: float32 or float64.
        device: where the result goes.
        group: a process group. The result is then a DTensor that is sharded along x.
    """
    sizes = arguments.grid_shape(shape, "shape")
    orbits.check_shape(symmetry, sizes)
    arguments.check_dtype(dtype)
    ranks, target = Ranks(group), device or torch.get_default_device()
    with ranks.together():
        needed = 4 * dtype.itemsize * math.prod(sizes) // ranks.size
        memory.require(needed, _CPU, f"a start of shape {sizes}", "use a coarser grid")
    cell = orbits_on(sizes, symmetry, _CPU, ranks)
    values = start_on(cell, volume, kind, seed, periods, dtype)
    if group is None:
        return cell.whole(values).to(target)
    slabs = chunks(sizes[0], ranks)
    return from_slab(cell.planes(values, slabs.spans[ranks.rank]).to(target), slabs)


def start_on(
    cell: Orbits, volume: float, kind: str, seed: int, periods: int, dtype: torch.dtype
) -> Tensor:
    """The same start, as one value an orbit. ``cell`` must be on the CPU."""
    volume = arguments.volume_fraction(volume, MIN_DENSITY)
    seed, periods = (
        arguments.whole_number(seed, "seed", 0),
        arguments.whole_number(periods, "periods"),
    )
    name = checked_kind(kind, cell.symmetry)
    if name in PLATES:
        return _plates(cell, PLATES[name], volume, seed, dtype)
    if name == "random":
        sampled = [min(n, max(128, _SAMPLES_A_PERIOD * periods)) for n in cell.shape]
        whole = orbits.unfold(
            orbits.fold(_random_field(sampled, seed, periods), cell.symmetry), sampled
        )
        level = resample(whole.to(dtype), cell)
    else:
        angles = [2 * math.pi * t.to(dtype) for t in _own_centres(cell)]
        level = -SURFACES[name](angles[0][:, None, None], angles[1][:, None], angles[2]).abs()
    return _project(cell.pick(level), cell, volume)


def checked_kind(kind: str, symmetry: str | None) -> str:
    """The kind of start in its own spelling, if it can have the symmetry."""
    name = next((known for known in KINDS if known.lower() == str(kind).lower()), None)
    if name is None:
        raise ValueError(f"the kind of start must be one of {', '.join(KINDS)}, not {kind!r}")
    if name in _ASYMMETRIC and symmetry is not None:
        raise ValueError(
            f"the start {name!r}, {_ASYMMETRIC[name]}, does not have the symmetry "
            f"{symmetry!r}, which would average it away; "
            "use no symmetry, or the start 'P', 'IWP' or 'random'"
        )
    return name


def resample(field: Tensor, cell: Orbits, dims: Sequence[int] = (0, 1, 2)) -> Tensor:
    """A periodic field of any resolution on the reduced cell, by linear interpolation."""
    for dim in dims:
        if field.shape[dim] == cell.shape[dim]:
            field = field.narrow(dim, cell.windows[dim].start, cell.reduced_shape[dim])
        else:
            field = stencil.along(_hats(cell, dim, field.shape[dim]), field, dim)
    return field


def regridded(values: Tensor, source: Orbits, cell: Orbits) -> Tensor:
    """The same for one value an orbit of another grid, of which only some planes are needed."""
    across = _hats(cell, 0, source.shape[0])
    needed = across.any(0).nonzero()[:, 0]
    planes = source.planes(values, needed.tolist())
    return resample(stencil.along(across[:, needed], planes, 0), cell, (1, 2))


def _hats(cell: Orbits, dim: int, source: int) -> Tensor:
    """``[voxel, source voxel]``: weights as wide as the coarser grid's voxels."""
    distance = (_own_centres(cell)[dim][:, None] - _centres([source])[0] + 0.5) % 1 - 0.5
    hats = (1 - distance.abs() * min(source, cell.shape[dim])).clamp(min=0)
    return hats / hats.sum(1, keepdim=True)


def _own_centres(cell: Orbits) -> list[Tensor]:
    return [t[window] for t, window in zip(_centres(cell.shape), cell.windows, strict=True)]


def _centres(shape: Sequence[int]) -> list[Tensor]:
    return [(torch.arange(n, dtype=torch.float64, device=_CPU) + 0.5) / n for n in shape]


def _random_field(shape: Sequence[int], seed: int, periods: int) -> Tensor:
    """Sines and cosines along three randomly turned axes, and their products, randomly mixed."""
    random = np.random.default_rng(seed)
    w, *v = (q := random.normal(size=4)) / np.linalg.norm(q)  # a unit quaternion
    rotation = (2 * w * w - 1) * np.eye(3) + 2 * np.outer(v, v) - 2 * w * np.cross(v, np.eye(3))
    waves = 2 * math.pi * np.arange(1, periods + 1)[:, None, None] * rotation
    frequencies = torch.from_numpy(waves.reshape(-1, 3).T).float()
    singles = torch.from_numpy(random.uniform(-1, 1, 6 * periods)).float()
    products = torch.from_numpy(np.triu(random.uniform(-1, 1, (6 * periods,) * 2))).float()
    points = torch.cartesian_prod(*(t.float() - 0.5 for t in _centres(shape)))
    values = []
    for chunk in points.split(4096):
        phases = chunk @ frequencies
        basis = torch.cat([phases.cos(), phases.sin()], 1)
        values.append((basis * torch.addmm(singles, basis, products)).sum(1))
    return torch.cat(values).view(*shape)


def _project(level: Tensor, cell: Orbits, volume: float) -> Tensor:
    """The paper's sigmoid."""
    height = min(1.5 * volume, 1.0) - MIN_DENSITY
    return _shifted_to(
        volume, level, cell, lambda t: t.mul_(_STEEPNESS).sigmoid_().mul_(height).add_(MIN_DENSITY)
    )


def _plates(
    cell: Orbits,
    families: Mapping[tuple[int, ...], float],
    volume: float,
    seed: int,
    dtype: torch.dtype,
) -> Tensor:
    x, y, z = (t.to(dtype) for t in _own_centres(cell))
    distance = torch.full(cell.reduced_shape, math.inf, dtype=dtype, device=_CPU)  # in voxels
    for indices, thickness in families.items():
        turns = itertools.product(itertools.permutations(indices), (1, -1), (1, -1))
        for normal in {(h, up * k, right * m) for (h, k, m), up, right in turns}:
            phase = normal[0] * x[:, None, None] + normal[1] * y[:, None] + normal[2] * z
            rate = math.hypot(*(index / n for index, n in zip(normal, cell.shape, strict=True)))
            torch.minimum(
                distance, (phase - phase.round()).abs_() / (rate * thickness), out=distance
            )
    level = -cell.pick(distance)
    # The voxels of a perfect plate would all move together.
    random = np.random.Generator(np.random.PCG64(seed).advance(cell.span.start))
    roughness = random.uniform(-0.05, 0.05, len(level))
    level += torch.from_numpy(roughness).to(dtype)
    return _shifted_to(
        volume, level, cell, lambda t: t.div_(_EDGE).add_(0.5).clamp_(MIN_DENSITY, 1)
    )


def _shifted_to(
    volume: float, level: Tensor, cell: Orbits, profile: Callable[[Tensor], Tensor]
) -> Tensor:
    """``profile(level - shift)``, with the shift at which its mean is ``volume``."""
    least, most = cell.extremes(level)
    low, high = least - 3, most + 3
    for _ in range(32 if level.dtype == torch.float32 else 56):
        middle = (low + high) / 2
        density = profile(level - middle)
        low, high = (middle, high) if cell.mean(density) > volume else (low, middle)
    return density.clamp_(max=1)
