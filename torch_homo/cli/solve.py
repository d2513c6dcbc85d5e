"""Solving a cell that came from a file."""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._core import arguments, memory
from .._solver.options import Solver
from ..io._request import size_text
from ..materials import Isotropic
from ..physics.conduction import ConductivityHomogenizer
from ..physics.elasticity import Homogenizer
from ..physics.expansion import ThermoelasticHomogenizer
from ..physics.local import LocalFields, local_fields
from . import labels, material_flags, source
from .assignment import Assignment
from .cell import Cell, remarks
from .options import add_solver_flags, progress, symmetry_of
from .phases import NEEDS, Phase, basis_of

#: Each physics's module, and the names of the tensors that it returns.
_MODULES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "elasticity": (Homogenizer, ("C",)),
    "conduction": (ConductivityHomogenizer, ("conductivity",)),
    "expansion": (ThermoelasticHomogenizer, ("C", "thermal_expansion")),
}


@dataclass(frozen=True, eq=False)
class Result:
    """The effective tensors on the CPU, with the notes on them and the settings that gave them.

    Attributes:
        tensors: those of ``C``, ``conductivity`` and ``thermal_expansion`` that were computed.
        solid: the material of a cell that has only one.
        local: a few figures of the local fields, by name.
    """

    tensors: Mapping[str, Tensor]
    solid: Phase | None
    notes: tuple[str, ...]
    settings: dict[str, Any]
    local: Mapping[str, Any] = field(default_factory=dict)

    @property
    def bounding(self) -> Isotropic | None:
        """The material, if the bound on the bulk modulus of solid and void applies."""
        material = self.solid and self.settings["penalty"] is None and self.solid.material
        return material if isinstance(material, Isotropic) else None


def add_flags(parser: argparse.ArgumentParser) -> None:
    material_flags.add_flags(parser)
    group = parser.add_argument_group("solving")
    add_solver_flags(group, symmetry="none")
    add = group.add_argument
    add("--double", action="store_true", help="solve in float64, to 1e-8 in place of 1e-4")
    add("--tol", type=float, help="stop at this relative residual, and not at an accuracy of C")
    add(
        "--max-iterations",
        type=int,
        default=Solver.max_iterations,
        metavar="N",
        help="the most CG steps of a load case (default: %(default)s)",
    )


def solve(cell: Cell, assigned: Assignment, options: argparse.Namespace) -> Result:
    phases, tensors, notes = _phases(cell, assigned), {}, []
    common = _common(cell, assigned, options)
    for physics in assigned.physics:
        if physics == "elasticity" and "expansion" in assigned.physics:  # which gives C too
            continue
        kind, names = _MODULES[physics]
        size, slabs = size_text(cell.shape), cell.slabs
        with cell.ranks.together():
            scale, materials = _scale(cell, phases, physics, options)
            module = kind(*materials, **common).on_slabs(slabs)
        where = f", on {cell.ranks.size} ranks" * slabs.cut
        progress(options, f"solving {size} voxels, {cell.volume:.1%} solid, for {physics}{where}")
        found = module(scale)
        for name, tensor in zip(names, found if len(names) > 1 else [found], strict=True):
            tensors[name] = tensor.cpu()
        del scale
        module.reset()  # what follows needs memory of its own
        report = module.report
        progress(options, f"solved in {report.iterations} CG steps and {report.seconds:.3g} s")
        notes += report.notes
    solids = {phase for phase in phases.values() if not phase.is_void}
    solid = solids.pop() if len(solids) == 1 else None
    settings = {
        "file": str(options.file),
        "physics": list(assigned.physics),
        "shape": list(cell.shape),
        "volume": cell.volume,
        "material": solid and solid.entries(),
        "labels": {
            str(label): {"fraction": cell.fractions[label], **phase.entries()}
            for label, phase in cell.phases.items()
        }
        or None,
        "voxel_size": cell.voxel_size,
        **{name: getattr(options, name) for name in ("threshold", "penalty", "invert", "mirror")},
        "crop": options.crop and source.crop_text(options.crop),
    }
    return Result(tensors, solid, tuple(dict.fromkeys([*remarks(cell), *notes])), settings)


def strained(cell: Cell, assigned: Assignment, options: argparse.Namespace) -> LocalFields:
    """The fields under ``options.strain``."""
    common = _common(cell, assigned, options)
    scale, (material,) = _scale(cell, _phases(cell, assigned), "elasticity", options)
    progress(options, f"solving {size_text(cell.density.shape)} voxels for the local fields")
    return local_fields(scale, options.strain, material, **common)


def _phases(cell: Cell, assigned: Assignment) -> Mapping[int, Phase]:
    return {1: assigned.solid()} if cell.labels is None else cell.phases


def _dtype(options: argparse.Namespace) -> torch.dtype:
    return torch.float64 if options.double else torch.float32


def _common(cell: Cell, assigned: Assignment, options: argparse.Namespace) -> dict[str, Any]:
    """The arguments that all solves share, once the materials are known to permit them."""
    symmetry, phases = symmetry_of(options), _phases(cell, assigned)
    for flag, needed in (
        ("--mirror", cell.mirrored and "reflect3"),
        (f"--symmetry {symmetry}", symmetry),
    ):
        if needed and (broken := _without(needed, phases, assigned.physics, _dtype(options))):
            whose = "the solid" if cell.labels is None else labels.named(broken)
            alike = " and alike along x, y and z" * (needed != "reflect3")
            raise ValueError(
                f"{flag} needs materials that are aligned with the axes{alike}, unlike the "
                f"constants of {whose}; leave it out"
            )
    return {
        "symmetry": symmetry or ("reflect3" if cell.mirrored else None),
        "cell_size": cell.size,
        "tol": options.tol,
        "solver": Solver(max_iterations=options.max_iterations),
    }


def _without(
    symmetry: str, phases: Mapping[int, Phase], physics: Sequence[str], dtype: torch.dtype
) -> list[int]:
    """The labels whose constants lack the symmetry."""
    return [
        label
        for label, phase in phases.items()
        if not all(phase.permits(symmetry, each, dtype) for each in physics)
    ]


def _scale(
    cell: Cell, phases: Mapping[int, Phase], physics: str, options: argparse.Namespace
) -> tuple[Tensor, tuple[Any, ...]]:
    """The solver's field, voxel by voxel from the cell's, and the materials that it weights."""
    device, dtype = arguments.device_of(options.device), _dtype(options)
    what, remedy = f"a cell of {size_text(cell.shape)} voxels", "take a part with --crop"
    if cell.labels is None:
        memory.require(cell.density.size * dtype.itemsize, device, what, remedy)
        scale = arguments.as_tensor(cell.density).to(device, dtype)
        materials = tuple(getattr(phases[1], name) for name in NEEDS[physics])
        if physics != "elasticity":  # the rows of a tensor would be taken for phases
            scale, materials = scale[None], tuple([each] for each in materials)
        return scale if options.penalty is None else scale.pow(options.penalty), materials
    basis = basis_of(phases, physics)
    needed = basis.shares.shape[1] * cell.labels.size * dtype.itemsize
    for place in {torch.device("cpu"), device}:
        memory.require(needed, place, what, remedy)
    return basis.weights(cell.labels, dtype).to(device), basis.arguments
