"""Rotated materials as the solver takes them: the unrotated ones, and fields of deviations.

However a stiffness is rotated, it changes within a space of at most 19 dimensions: 9 for a cubic
crystal, 14 for a fibre, 5 for a conductivity. A voxel's coordinates in that space are its
deviations. So the cost does not depend on the number of grains, and autograd carries the gradient
by those fields back to the rotations.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._backend.laws import CONDUCTOR, LAME, Law, upper_places
from .._core import arguments, memory
from .._core.arguments import Field
from .._core.arrays import wide_device
from .._core.voigt import VOIGT_PAIRS
from .._distributed.dtensor import is_sharded
from ..materials import Constants
from ._phases import batch_of
from .orientation import Orientation

#: Rotations are applied this many at a time, which bounds the memory unless a gradient is wanted.
_CHUNK = 1 << 14
#: A material that changes by less than this share of itself is isotropic.
_UNCHANGED = 1e-9


def oriented(
    scale: Field, constants: Constants, orientation: Orientation | None, symmetry: str | None
) -> tuple[Field, Constants]:
    """The field ``[..., phase, x, y, z]`` and its constants, with deviations after the phases."""
    if orientation is None:
        return scale, constants
    _check_call(scale, orientation, symmetry)
    field, law, table = arguments.as_field(scale, "scale"), constants.law, constants.table
    shape = (*batch_of(field.shape, len(table), constants.has_phase_axis), *field.shape[-3:])
    weights = field if constants.has_phase_axis else field[..., None, :, :, :]
    grains, rotations = orientation.grains, orientation.rotations()
    _check_shape(orientation.shape if grains is None else tuple(grains.shape), shape)
    if not len(basis := _basis(law, table)):
        return scale, constants
    needed = 3 * len(basis) * math.prod(shape) * field.itemsize
    memory.require(needed, field.device, f"the orientations of {shape} voxels")

    rotations = rotations.to(wide_device(field.device))
    dual, deviations = torch.linalg.pinv(basis).to(rotations), field.new_zeros(())
    for row, weight in zip(table, weights.unbind(-4), strict=True):
        if not (table.requires_grad or len(_basis(law, row[None]))):
            continue
        chunks, row = rotations.reshape(-1, 3, 3).split(_CHUNK), row.to(rotations)
        own = torch.cat([((_rotated(law, row, R) - row) @ dual).T.to(field) for R in chunks], 1)
        own = own.view(len(basis), *(orientation.shape or (1, 1, 1)))
        if grains is not None:
            own = own[:, arguments.as_tensor(grains).to(field.device, torch.long)]
        # An invalid scale is reported for the phases, and must not reach the rotations' gradient.
        deviations = deviations + own.movedim(0, -4) * weight.nan_to_num(0, 0, 0).unsqueeze(-4)
    fields = torch.cat([weights, deviations], -4)
    return fields, Constants(law, torch.cat([table, basis]), True, len(basis))


def _check_call(scale: Field, orientation: object, symmetry: str | None) -> None:
    if not isinstance(orientation, Orientation):
        raise TypeError(
            "orientation must be an Orientation(matrices=...), Orientation(quaternions=...) or "
            f"Orientation(bunge=...), not {type(orientation).__name__}"
        )
    if symmetry is not None:
        raise ValueError("rotated materials have no symmetry that is used; pass symmetry=None")
    if is_sharded(scale):
        raise TypeError("orientation does not go with a DTensor; pass scale.full_tensor()")


def _check_shape(given: tuple[int, ...], voxels: tuple[int, ...]) -> None:
    """A shape of one or two dimensions is most likely a table whose ``grains`` were forgotten."""
    sizes = zip(given[::-1], voxels[::-1], strict=False)
    if given and not (3 <= len(given) <= len(voxels) and all(m in (1, n) for m, n in sizes)):
        raise ValueError(
            f"the orientation is laid out as {given}, but the voxels as {voxels}; give a rotation "
            "for each voxel, or one for each grain together with grains=labels"
        )


def _basis(law: Law, table: Tensor) -> Tensor:
    """``[deviation, constant]``: rows that span the changes of these materials under rotation.

    They are as large as the materials. A thermal stress has its own unit, and so its own rows.
    """
    random = torch.from_numpy(np.random.default_rng(0).normal(size=(24, 4)))
    trials, rows = Orientation(quaternions=random).rotations(), []
    for columns in (slice(law.constants), slice(law.constants, None)):
        part = torch.zeros_like(table.detach())
        part[:, columns] = table.detach()[:, columns].nan_to_num(0, 0, 0)
        sizes = part.abs().amax(1)
        materials = part[sizes > 0] / sizes[sizes > 0, None]
        if table.requires_grad:  # the gradient is by any change of the constants
            materials = torch.eye(table.shape[1], dtype=table.dtype, device=table.device)[columns]
        if len(materials):
            changes = torch.cat([_rotated(law, row, trials) - row for row in materials])
            _, amounts, directions = torch.linalg.svd(changes, full_matrices=False)
            spanning = torch.zeros_like(directions[amounts > _UNCHANGED])
            spanning[:, columns] = directions[amounts > _UNCHANGED][:, columns]
            rows.append(spanning * (float(sizes.max()) or 1.0))
    return torch.cat([table.detach()[:0], *rows])


def _rotated(law: Law, row: Tensor, rotations: Tensor) -> Tensor:
    """``[rotation, constant]``: a material's constants, and any thermal stress, when rotated."""
    if law is CONDUCTOR:
        return _congruent(row, rotations)
    # Bond's matrix, which rotates a stress in Voigt order.
    first, second = (list(axes) for axes in zip(*VOIGT_PAIRS, strict=True))
    i, j = rotations[:, first], rotations[:, second]
    bond = i[..., first] * j[..., second] + i[..., second] * j[..., first]
    bond = bond * row.new_tensor([0.5, 0.5, 0.5, 1, 1, 1])
    turning, own = 0 if law is LAME else 21, law.constants
    parts = [_congruent(row[:turning], bond)] if turning else []
    parts.append(row[turning:own].expand(len(bond), -1))
    return torch.cat(parts + ([bond @ row[own:]] if len(row) > own else []), 1)


def _congruent(upper: Tensor, turns: Tensor) -> Tensor:
    """``T M T'`` for each T of ``turns``. M and the results are given by their upper triangles."""
    (i, j), matrix = np.triu_indices(size := turns.shape[-1]), upper[upper_places(size)]
    return (turns @ matrix @ turns.mT)[:, i, j]
