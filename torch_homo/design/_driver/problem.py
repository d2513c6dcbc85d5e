"""A design problem, checked: what is wanted, apart from how it is searched for."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import arguments
from ..._core.arguments import Field
from ..._distributed.dtensor import is_sharded
from ..._distributed.ranks import Ranks
from ..._solver.options import Solver
from ..._solver.symmetry import orbits
from ...materials import Isotropic
from ..interpolation import voxel_budget
from ..optimizers import oc
from ..parametrizations import starts
from .evaluation import Goal


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The arguments of :func:`optimize` that do not belong to its recipe."""

    goal: Goal
    shape: tuple[int, ...]
    volume: float
    symmetry: str | None
    material: Isotropic
    conductivity: float
    keep_solid: Tensor | None  # booleans [x, y, z] on the host
    keep_void: Tensor | None
    start: str | Tensor | None
    seed: int
    periods: int
    tol: float | None
    solver: Solver | None
    dtype: torch.dtype
    device: torch.device
    ranks: Ranks

    def __post_init__(self) -> None:
        voxels = math.prod(self.shape)
        solid, void = (
            0 if mask is None else int(mask.count_nonzero())
            for mask in (self.keep_solid, self.keep_void)
        )
        if solid > voxel_budget(self.volume, voxels):
            raise ValueError(
                f"keep_solid fills {solid / voxels:.4g} of the cell, more than the volume "
                f"{self.volume:g}; raise the volume, or hold less"
            )
        if solid and void and (both := int((self.keep_solid & self.keep_void).sum())):  # type: ignore[operator]
            raise ValueError(f"keep_solid and keep_void share {both} voxels; give each to one")
        if solid + void == voxels:
            raise ValueError("keep_solid and keep_void leave no voxel to design; hold fewer")


def checked_material(material: Isotropic) -> Isotropic:
    """The material with plain numbers, if it has tensors."""
    if not isinstance(material, Isotropic):
        raise TypeError(f"material must be an Isotropic(young, poisson), not {material!r}")
    constants = (material.young, material.poisson)
    return Isotropic(*(each.item() if isinstance(each, Tensor) else each for each in constants))


def checked_start(start: str | Field | None, symmetry: str | None) -> str | Tensor | None:
    """A kind of start, or densities on the host."""
    if start is None or isinstance(start, str):
        return None if start is None else starts.checked_kind(start, symmetry)
    field = _one_cell(start, "start")
    orbits.check_shape(symmetry, field.shape)
    orbits.check_promise(field[None], symmetry, oc.check_density(field[None], "start"), "start")
    return field


def checked_region(
    region: Field | None, name: str, shape: tuple[int, ...], symmetry: str | None
) -> Tensor | None:
    """A region as booleans on the host."""
    if region is None:
        return None
    field = _one_cell(region, name)
    if field.shape != shape:
        raise ValueError(
            f"{name} has the shape {tuple(field.shape)}, but the resolution is {shape}; "
            "make them equal"
        )
    if not ((field == 0) | (field == 1)).all():
        raise ValueError(f"{name} must hold booleans, or 0 and 1; compare it with a threshold")
    orbits.check_promise(field[None], symmetry, arguments.check_values(field[None], name), name)
    return field > 0


def _one_cell(given: Field, name: str) -> Tensor:
    if is_sharded(given):
        raise TypeError(f"{name} must be whole on every rank; pass {name}.full_tensor()")
    field = arguments.as_field(given, name).detach().cpu()
    if field.ndim != 3:
        raise ValueError(
            f"{name} must be one cell, [x, y, z], but its shape is {tuple(field.shape)}"
        )
    return field
