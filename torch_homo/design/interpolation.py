"""Material interpolation (SIMP and RAMP), the Heaviside projection, and binarization."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core import arguments
from .._core.arguments import Field
from .._core.arrays import kth_least
from .._distributed.dtensor import is_sharded
from ._slabs import fields as sharded
from .symmetry import symmetrize


def simp(rho: Field, penalty: float = 3.0, floor: float = 1e-9) -> Tensor:
    """The SIMP interpolation of stiffness, ``floor + (1 - floor) * rho ** penalty``.

    Args:
        rho: densities in [0, 1], of any shape.
        penalty: the exponent. Above 1, a grey voxel gives less stiffness than its volume costs,
            which drives a design towards solid and void.
        floor: the stiffness of void, as a fraction of the solid's.
    """
    return _floored(_at_least_float32(rho) ** arguments.positive(penalty, "penalty"), floor)


def ramp(rho: Field, penalty: float = 8.0, floor: float = 1e-9) -> Tensor:
    """The RAMP interpolation, ``floor + (1 - floor) * rho / (1 + penalty * (1 - rho))``.

    Unlike :func:`simp`, it has a non-zero derivative at 0, so material can grow back into void.

    Args:
        rho: densities in [0, 1], of any shape.
        penalty: how strongly grey voxels are penalized. With 0 the interpolation is linear.
        floor: the stiffness of void, as a fraction of the solid's.
    """
    arguments.not_negative(penalty, "penalty")
    values = _at_least_float32(rho)
    return _floored(values / (1 + penalty * (1 - values)), floor)


def project(rho: Field, beta: float = 8.0, eta: float = 0.5) -> Tensor:
    """The smoothed Heaviside projection, which pushes a filtered density towards 0 and 1.

    It is ``tanh(beta * eta) + tanh(beta * (rho - eta))``, scaled so that 1 maps to 1.

    Args:
        rho: densities in [0, 1], of any shape.
        beta: the sharpness of the step. With 0 the densities are unchanged.
        eta: the density at which the step lies. Above 0.5 it erodes the solid, and below 0.5 it
            dilates it.
    """
    beta, eta = arguments.real(beta, "beta"), arguments.real(eta, "eta")
    if beta < 0 or not 0 <= eta <= 1:
        raise ValueError(f"beta must be at least 0 and eta in [0, 1], not {beta:g} and {eta:g}")
    values = _at_least_float32(rho)
    if beta == 0:
        return values
    low, high = math.tanh(beta * eta), math.tanh(beta * (1 - eta))
    step = (torch.tanh(beta * (values - eta)) + low) / (low + high)
    # Clamp only the value, against rounding. A plain clamp would also zero the gradient at 0 and 1.
    return step + (step.clamp(0, 1) - step).detach()


def _at_least_float32(rho: Field) -> Tensor:
    """``rho`` in float32 or float64. In float16, a soft voxel would underflow to exact void."""
    values = arguments.as_tensor(rho)
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _floored(share: Tensor, floor: float) -> Tensor:
    if not 0 <= arguments.real(floor, "floor") < 1:
        raise ValueError(f"floor is the stiffness of void and must lie in [0, 1), not {floor}")
    return torch.add(floor, share, alpha=1 - floor) if floor else share


def binarize(rho: Field, volume: float, symmetry: str | None = None) -> Tensor:
    """Make the densest voxels of each cell solid, up to the solid fraction ``volume``.

    Unlike a threshold of 0.5, this keeps the volume. A voxel of density 0 always stays void. Voxels
    of equal density are taken together with their images under the cube's symmetries, so an exactly
    symmetric field gives a symmetric solid, which may be up to 47 voxels short of the volume.

    Args:
        rho: densities ``[..., x, y, z]``, or a DTensor of them that is sharded along x.
        volume: the largest solid fraction that a cell may have.
        symmetry: a symmetry to enforce. Pass it if the field is symmetric only up to rounding, and
            for a symmetric DTensor.

    Returns:
        Booleans with the shape of ``rho``.
    """
    shape = arguments.describe(rho, "rho")[0][-3:]
    count = voxel_budget(arguments.volume_fraction(volume), math.prod(shape))
    if is_sharded(rho):
        return sharded.binarize(rho, count, symmetry)
    field = symmetrize(arguments.as_field(rho, "rho").detach(), symmetry)
    arguments.check_values(field, "rho")
    cells = [_densest(cell, count) for cell in field.reshape(-1, *shape)]
    return torch.stack(cells).view(field.shape)


def voxel_budget(volume: float, voxels: int) -> int:
    """The largest number of voxels, out of ``voxels``, whose fraction is at most ``volume``."""
    count = round(volume * voxels)
    return count if count / voxels <= volume else count - 1


def _densest(cell: Tensor, count: int) -> Tensor:
    """At most ``count`` of the densest voxels of one cell ``[x, y, z]``, as booleans."""
    if int((cell > 0).count_nonzero()) <= count:
        return cell > 0
    cut_off = kth_least(cell.flatten(), cell.numel() - count)
    solid, tied = cell > cut_off, (cell == cut_off).nonzero()
    # Voxels with the same sorted distances to the faces are images under the cube's symmetries.
    sizes = torch.tensor(cell.shape, device=cell.device)
    depth = torch.minimum(tied, sizes - 1 - tied).sort(dim=1).values
    orbit = (depth[:, 0] * sizes.max() + depth[:, 1]) * sizes.max() + depth[:, 2]
    chosen = orbit < kth_least(orbit, count - int(solid.count_nonzero()) + 1)
    solid[tied[chosen].unbind(1)] = True
    return solid
