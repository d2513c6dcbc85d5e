"""Starting densities: the paper's random fields, minimal surfaces, plates and struts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backend import stencil
from ..._core import arguments, memory
from ..._core.precision import exact_products
from ..._distributed.ranks import Ranks
from ..._solver.symmetry import orbits
from ...geometry._orbits import Orbits, voxel_centres
from ...geometry._slabs.orbits import as_dtensor, orbits_on
from ...geometry.shapes import LATTICES, SURFACES, known_name
from ..optimizers.oc import MIN_DENSITY

#: The surfaces that have none of the supported symmetries, with their names for messages.
_ASYMMETRIC = {"G": "the gyroid", "D": "the diamond surface"}
#: Plate lattices, with a flat wall on every plane of some cubic families. Each entry maps a
#: family's Miller indices to the relative thickness of its walls. The last lattice is isotropic in
#: the limit of thin walls.
PLATES: dict[str, dict[tuple[int, ...], float]] = {
    "plates100": {(1, 0, 0): 1.0},
    "plates110": {(1, 1, 0): 1.0},
    "plates111": {(1, 1, 1): 1.0},
    "plates100-111": {(1, 0, 0): 1.54, (1, 1, 1): 1.0},
}
KINDS = ("random", *SURFACES, *PLATES, "kelvin")

#: The steepness of the paper's sigmoid, which maps a level-set function to densities.
_STEEPNESS = 15.0
#: The distance over which a plate's density falls from 1 to 0, in voxels.
_PLATE_BLUR = 1.5
#: The random field is smooth, so it is evaluated at this many points per period (or at 128, if that
#: is more) and interpolated to finer grids.
_SAMPLES_PER_PERIOD = 12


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
    """A starting density ``[x, y, z]`` for a design, with the mean ``volume``.

    Its values lie between 0.001 and ``min(1.5 * volume, 1)``. Plate starts reach 1 instead, because
    a wall that starts thick and grey soon breaks up into struts.

    Args:
        shape: the number of voxels along x, y and z, or one number for a cube.
        volume: the mean density.
        kind: ``"random"`` for a smooth random field; ``"P"``, ``"G"``, ``"D"`` or ``"IWP"`` for a
            sheet on that minimal surface; or ``"plates100"``, ``"plates110"``, ``"plates111"`` or
            ``"plates100-111"`` for flat walls on the planes with those Miller indices; or
            ``"kelvin"`` for the struts of that lattice.
        symmetry: a symmetry that the result has exactly. G and D allow none.
        seed: the seed of the random field, or of the plates' slight roughness. torch's global
            generator is not used.
        periods: the highest frequency in the random field, in periods per cell (the paper's n).
        dtype: float32 or float64.
        device: the device of the result.
        group: a ``torch.distributed`` process group. The result is then a DTensor that is sharded
            along x.
    """
    sizes = arguments.grid_shape(shape, "shape")
    arguments.check_dtype(dtype)
    ranks, target = Ranks(group), device or torch.get_default_device()
    with ranks.together():
        needed = 4 * dtype.itemsize * math.prod(sizes) // ranks.size
        memory.require(needed, memory.HOST, f"a start of shape {sizes}")
    cell = orbits_on(sizes, symmetry, memory.HOST, ranks)
    values = start_on(cell, volume, kind, seed, periods, dtype)
    if group is not None:
        return as_dtensor(cell, values, ranks, target)
    return cell.whole(values).to(target)


def start_on(
    cell: Orbits, volume: float, kind: str, seed: int, periods: int, dtype: torch.dtype
) -> Tensor:
    """:func:`initial_density` as one value per orbit of ``cell``, which must be on the CPU."""
    volume = arguments.volume_fraction(volume, MIN_DENSITY)
    seed = arguments.whole_number(seed, "seed", 0)
    periods = arguments.whole_number(periods, "periods")
    name = checked_kind(kind, cell.symmetry)
    if name in PLATES:
        return _around(_from_plates(cell, name, dtype), cell, volume, seed)
    if name == "kelvin":
        return _around(_from_kelvin(cell, dtype), cell, volume, seed)
    if name == "random":
        sampled = [min(n, max(128, _SAMPLES_PER_PERIOD * periods)) for n in cell.shape]
        reduced = orbits.fold(_random_field(sampled, seed, periods), cell.symmetry)
        level = resample(orbits.unfold(reduced, sampled).to(dtype), cell)
    else:
        angles = [2 * math.pi * t.to(dtype) for t in cell.centres()]
        level = -SURFACES[name](angles[0][:, None, None], angles[1][:, None], angles[2]).abs()
    height = min(1.5 * volume, 1.0) - MIN_DENSITY

    def sigmoid(level: Tensor) -> Tensor:
        return level.mul_(_STEEPNESS).sigmoid_().mul_(height).add_(MIN_DENSITY)

    return _shifted_to(volume, cell.pick(level), cell, sigmoid)


def checked_kind(kind: str, symmetry: str | None) -> str:
    """The standard spelling of ``kind``. Raises if it is unknown or cannot have the symmetry."""
    name = known_name(kind, KINDS, "kind of start")
    if name in _ASYMMETRIC and symmetry is not None:
        raise ValueError(
            f"the start {name!r}, {_ASYMMETRIC[name]}, does not have the symmetry "
            f"{symmetry!r}, which would average it away; "
            "use no symmetry, or the start 'P', 'IWP' or 'random'"
        )
    return name


def resample(field: Tensor, cell: Orbits, dims: Sequence[int] = (0, 1, 2)) -> Tensor:
    """Interpolate a periodic field of any resolution linearly onto the reduced cell of ``cell``."""
    for dim in dims:
        if field.shape[dim] == cell.shape[dim]:
            field = field.narrow(dim, cell.windows[dim].start, cell.reduced_shape[dim])
        else:
            field = stencil.along(_interpolation_weights(cell, dim, field.shape[dim]), field, dim)
    return field


def resample_orbits(values: Tensor, source: Orbits, cell: Orbits) -> Tensor:
    """:func:`resample` for a field that is given as one value per orbit of the grid ``source``.

    Only the x planes that the interpolation needs are formed.
    """
    weights = _interpolation_weights(cell, 0, source.shape[0])
    needed = weights.any(0).nonzero()[:, 0]
    planes = source.planes(values, needed.tolist())
    return resample(stencil.along(weights[:, needed], planes, 0), cell, (1, 2))


def _interpolation_weights(cell: Orbits, dim: int, source: int) -> Tensor:
    """``[voxel, source voxel]``: hat functions along ``dim``, scaled to the coarser grid."""
    distance = (cell.centres()[dim][:, None] - voxel_centres(source) + 0.5) % 1 - 0.5
    hats = (1 - distance.abs() * min(source, cell.shape[dim])).clamp(min=0)
    return hats / hats.sum(1, keepdim=True)


@exact_products
def _random_field(shape: Sequence[int], seed: int, periods: int) -> Tensor:
    """A random mix of sines and cosines along three randomly rotated axes, and their products."""
    random = np.random.default_rng(seed)
    w, *v = (q := random.normal(size=4)) / np.linalg.norm(q)  # a unit quaternion
    rotation = (2 * w * w - 1) * np.eye(3) + 2 * np.outer(v, v) - 2 * w * np.cross(v, np.eye(3))
    waves = 2 * math.pi * np.arange(1, periods + 1)[:, None, None] * rotation
    frequencies = torch.from_numpy(waves.reshape(-1, 3).T).float()
    singles = torch.from_numpy(random.uniform(-1, 1, 6 * periods)).float()
    products = torch.from_numpy(np.triu(random.uniform(-1, 1, (6 * periods,) * 2))).float()
    points = torch.cartesian_prod(*(voxel_centres(n).float() - 0.5 for n in shape))
    values = []
    for chunk in points.split(4096):
        phases = chunk @ frequencies
        basis = torch.cat([phases.cos(), phases.sin()], 1)
        values.append((basis * torch.addmm(singles, basis, products)).sum(1))
    return torch.cat(values).view(*shape)


def _from_kelvin(cell: Orbits, dtype: torch.dtype) -> Tensor:
    """Each voxel's distance from the Kelvin lattice, in voxels."""
    x, y, z = (torch.minimum(t, 1 - t).to(dtype) for t in cell.centres())
    # Folded and sorted like this, a point is nearest to one of the lattice's two listed struts.
    points = torch.stack(torch.broadcast_tensors(x[:, None, None], y[:, None], z), -1)
    points, distances = points.sort(descending=True).values, []
    for start, end in points.new_tensor(LATTICES["kelvin"]):
        along = ((points - start) * (end - start)).sum(-1) / (end - start).square().sum()
        nearest = start + along.clamp(0, 1)[..., None] * (end - start)
        distances.append((points - nearest).norm(dim=-1))
    return torch.minimum(*distances) * max(cell.shape)


def _from_plates(cell: Orbits, name: str, dtype: torch.dtype) -> Tensor:
    """Each voxel's distance from the plate lattice ``PLATES[name]``, in voxels."""
    x, y, z = (t.to(dtype) for t in cell.centres())
    distance = x.new_full(cell.reduced_shape, math.inf)
    for indices, thickness in PLATES[name].items():
        variants = itertools.product(itertools.permutations(indices), (1, -1), (1, -1))
        for normal in {(h, k_sign * k, m_sign * m) for (h, k, m), k_sign, m_sign in variants}:
            phase = normal[0] * x[:, None, None] + normal[1] * y[:, None] + normal[2] * z
            rate = math.hypot(*(index / n for index, n in zip(normal, cell.shape, strict=True)))
            distance.clamp_(max=(phase - phase.round()).abs_() / (rate * thickness))
    return distance


def _around(distance: Tensor, cell: Orbits, volume: float, seed: int) -> Tensor:
    """Sharp members of this volume around where ``distance`` is 0, as one density per orbit."""
    level = -cell.pick(distance)
    # Add slight noise: the voxels of a perfect plate would all get the same update. The generator
    # is advanced to the first stored orbit, so the noise does not depend on the number of ranks.
    random = np.random.Generator(np.random.PCG64(seed).advance(cell.span.start))
    roughness = random.uniform(-0.05, 0.05, len(level))
    level += torch.from_numpy(roughness).to(level.dtype)

    def ramp(level: Tensor) -> Tensor:
        return level.div_(_PLATE_BLUR).add_(0.5).clamp_(MIN_DENSITY, 1)

    return _shifted_to(volume, level, cell, ramp)


def _shifted_to(
    volume: float, level: Tensor, cell: Orbits, profile: Callable[[Tensor], Tensor]
) -> Tensor:
    """``profile(level - shift)``, with the shift found by bisection to give the mean ``volume``."""
    low, high = -cell.maximum(-level) - 3, cell.maximum(level) + 3
    for _ in range(32 if level.dtype == torch.float32 else 56):
        middle = (low + high) / 2
        density = profile(level - middle)
        low, high = (middle, high) if cell.mean(density) > volume else (low, middle)
    return density.clamp_(max=1)
