"""``torch-homo homogenize``."""

from __future__ import annotations

import functools
from argparse import ArgumentParser, Namespace
from collections.abc import Collection, Mapping
from pathlib import Path

import torch

from ... import io
from ...geometry._mesh_input import is_mesh_file
from ...physics._physics import PHYSICS
from ...physics.local import LocalFields
from ...scans import Scan
from ...scans._assignment import described_by
from ...scans._checks import check_stiffness
from .._flags import components
from .._messages import flag, in_flags
from .._strength import strengths_of
from . import flags, material_flags, output_files, shape
from .results import Results, ScanResults

#: The flags that all ranks must be given alike. The solver itself compares the others.
_COMPARED = (
    *flags.CELL_FLAGS,
    "dataset",
    "channel",
    "axes",
    "strain",
    "yield_stress",
    "estimate_error",
    "orientations",
)


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a field's file, a folder of slices, or a mesh")
    text = 'print one JSON object; its "C" is 6 x 6, "conductivity" and "thermal_expansion" 3 x 3'
    add("--json", action="store_true", help=text)
    text = (
        "also find the local fields under this mean strain: such as xx=0.01,xy=0.002, or "
        "XX,YY,ZZ,YZ,XZ,XY, with engineering shear"
    )
    add("--strain", type=components, help=text)
    material_flags.add_yield_stress(parser)
    output_files.add_flags(
        parser,
        f"also write the result ({', '.join(io.matrix.SUFFIXES)}), a report (.html) or the local "
        "fields under --strain (.vti); may be repeated",
    )
    shape.add_flags(parser)
    flags.add_flags(parser)


def run(options: Namespace) -> None:
    (_run_on_mesh if is_mesh_file(options.file) else _run_on_field)(options)


def _run_on_mesh(options: Namespace) -> None:
    why = f"is for fields, and {options.file} is a mesh"
    flags.refuse(options, flags.add_flags, why, but=shape.SHARED_FLAGS)
    if options.strain:
        raise ValueError(f"--strain {why}")
    if options.ranks.size > 1:
        raise ValueError("a mesh is solved by one process; run it without torchrun")
    kinds = output_files.check(options.output, ("matrix", "report"), options)
    materials = shape.materials_of(options)
    _check_outputs(kinds, materials.physics, None)
    if isinstance(limit := material_flags.yield_stress(options), dict):
        raise ValueError("a mesh is one solid, and has no labels; leave out LABELS=")
    if limit:
        with in_flags():
            check_stiffness(materials.physics, "yield_stress=")
    results = shape.ShapeResults(options, materials)
    if limit:
        results.add_strength(limit)
    _present(results, kinds, {}, options)


def _run_on_field(options: Namespace) -> None:
    flags.refuse(options, shape.add_flags, f"is for meshes, and {options.file} is read as a field")
    ranks, strain = options.ranks, options.strain
    ranks.agree(**{flag(name): getattr(options, name) for name in _COMPARED})
    with ranks.together():
        allowed = ("matrix", "report", "local fields")
        # Only rank 0 writes, so the other ranks' folders do not matter.
        kinds = {} if ranks.rank else output_files.check(options.output, allowed, options)
        materials, limit = material_flags.arguments(options), material_flags.yield_stress(options)
    kinds = ranks.all_gather(kinds)[0]
    if strain or limit:
        materials["physics"] = options.physics or described_by([*materials, "material"])
        with in_flags():
            check_stiffness(materials["physics"], "strain=" if strain else "yield_stress=")
    if options.physics:  # this can be told before a large file is read
        _check_outputs(kinds, [name for name in PHYSICS if name in options.physics], strain)
    scan = flags.scan_of(flags.read(options), options, materials)
    _check_outputs(kinds, scan.physics, strain)

    # The fields need the most memory, so they come first: too large a cell is refused at once.
    with in_flags():
        fields = strain and scan.local_fields(strain, **flags.solver_arguments(options))
        solve = functools.partial(
            scan._yielding, yield_stress=limit, **flags.solver_arguments(options)
        )
        strength = limit and strengths_of(solve)
    results, writers = ScanResults(scan, options), output_files.Writers()
    results.strength = strength
    if fields:
        writers["local fields"] = functools.partial(_save_fields, scan, fields)
        results.local = {
            "mean_strain": strain,
            "mean_stress": [each.mean(dtype=torch.float64).item() for each in fields.stress],
            "peak_von_mises": fields.von_mises.max().item(),
        }
    _present(results, kinds, writers, options)


def _present(
    results: Results, kinds: Mapping[str, str], writers: output_files.Writers, options: Namespace
) -> None:
    writers["matrix"] = results.save_matrix
    if "report" in kinds.values():
        writers["report"] = results.report_writer()
    if options.ranks.rank == 0:
        print(results.as_json() if options.json else "\n".join(results.lines()), flush=True)
        output_files.write(kinds, writers, options.quiet)


def _check_outputs(kinds: Mapping[str, str], physics: Collection[str], strain: object) -> None:
    """Raise unless each file can hold what will be computed."""
    for name, kind in kinds.items():
        if kind == "local fields" and not strain:
            raise ValueError(
                f"{name} would hold the local fields; give their strain, as in --strain xx=0.01"
            )
        if Path(name).name == "C" and not any("stiffness" in PHYSICS[p].gives for p in physics):
            raise ValueError(f"{name} would hold a stiffness; for a conductivity, end it in .txt")
        if Path(name).suffix.lower() in (".txt", ".csv") and len(physics) > 1:
            raise ValueError(
                f"{name} can hold one tensor, and the physics is {' and '.join(physics)}; write "
                ".json or .inp, which hold all, or pass one --physics"
            )


def _save_fields(scan: Scan, fields: LocalFields, name: str) -> None:
    arrays = {n: getattr(fields, n) for n in ("von_mises", "displacement", "strain", "stress")}
    voxels = {"density": scan.density} if scan.labels is None else {"label": scan.labels}
    io.save_fields(name, arrays | voxels, fields.cell_size)
