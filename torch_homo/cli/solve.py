"""Solving a cell that came from a file."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import arguments
from ..backend import memory
from ..homogenization import Homogenizer
from ..io.request import size_text
from ..materials import Isotropic
from ..solver.options import Solver
from . import source
from .cell import Cell, remarks
from .options import add_solver_flags, progress, symmetry_of


@dataclass(frozen=True, eq=False)
class Result:
    """C on the CPU, with the notes on it and the settings that gave it."""

    C: Tensor
    material: Isotropic
    notes: tuple[str, ...]
    settings: dict[str, Any]


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the solid's material").add_argument
    add(
        "--young",
        "-E",
        type=float,
        default=1.0,
        metavar="E",
        help="Young's modulus, whose unit C has (default: 1)",
    )
    add("--poisson", type=float, default=0.3, metavar="NU", help="Poisson's ratio (default: 0.3)")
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


def solve(cell: Cell, options: argparse.Namespace) -> Result:
    material = Isotropic(options.young, options.poisson)
    homogenizer = Homogenizer(
        material,
        symmetry=symmetry_of(options) or ("reflect3" if cell.mirrored else None),
        cell_size=cell.size,
        tol=options.tol,
        solver=Solver(max_iterations=options.max_iterations),
    )
    scale = _scale(cell, options)
    progress(options, f"solving {size_text(scale.shape)} voxels, {cell.volume:.1%} solid")
    C = homogenizer(scale).cpu()
    report = homogenizer.report
    assert report is not None
    del scale
    homogenizer.reset()  # the remarks need memory of their own
    progress(options, f"solved in {report.iterations} CG steps and {report.seconds:.3g} s")
    settings = {
        "file": str(options.file),
        "shape": list(cell.density.shape),
        "volume": cell.volume,
        "material": {"young": material.young, "poisson": material.poisson},
        "voxel_size": cell.voxel_size,
        **{name: getattr(options, name) for name in ("threshold", "penalty", "invert", "mirror")},
        "crop": options.crop and source.crop_text(options.crop),
    }
    return Result(C, material, (*remarks(cell), *report.notes), settings)


def _scale(cell: Cell, options: argparse.Namespace) -> Tensor:
    """Each voxel's share of the material's stiffness."""
    device = arguments.device_of(options.device)
    dtype = torch.float64 if options.double else torch.float32
    what = f"a cell of {size_text(cell.density.shape)} voxels"
    memory.require(cell.density.size * dtype.itemsize, device, what, "take a part with --crop")
    scale = arguments.as_tensor(cell.density).to(device, dtype)
    return scale if options.penalty is None else scale.pow(options.penalty)
