"""``torch-homo export``."""

from __future__ import annotations

import dataclasses
import functools
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ... import io, plot, scans
from ...geometry.connectivity import connectivity
from ...io import matrix, mesh
from ...io._errors import BadFile
from ...io._formats import formats
from ...io.volume import resized, voxel_size_of
from .._flags import lengths, sizes
from .._messages import as_flags, flag, in_flags, note
from . import flags, material_flags, output_files
from .output_files import Writers, kind_of
from .results import ScanResults


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a field or a stiffness matrix")
    text = (
        f"from a field: a field ({', '.join(formats.SUFFIXES)}, or FOLDER/ for slices), a mesh "
        f"({', '.join(mesh.SUFFIXES)}), a picture (.png) or a report (.html). From a matrix: a "
        f"matrix or card ({', '.join(matrix.SUFFIXES)}) or a picture of its moduli (.png)"
    )
    parser.add_argument("outputs", nargs="*", metavar="OUTPUT", help=text)
    output_files.add_flags(parser, "one more file to write")
    _add_field_flags(parser)


def _add_field_flags(parser: ArgumentParser) -> None:
    """The flags that have no meaning if the input is a matrix."""
    add = parser.add_argument_group("meshes").add_argument
    add("--tiles", type=sizes, metavar="N", help="cells along each axis, or NXxNYxNZ (default: 1)")
    text = "the cell's longest edge, or LXxLYxLZ; also for fields (default: from the voxel size)"
    add("--size", type=lengths, metavar="L", help=text)
    text = "write the smooth surface that the voxels stand for, and not their faces"
    add("--smooth", action="store_true", help=text)
    flags.add_flags(parser)


def run(options: Namespace) -> None:
    names = [*options.outputs, *options.output]
    if not names:
        raise ValueError(f"name a file to write, as in: torch-homo export {options.file} cell.stl")
    matrices = [name for name in names if kind_of(name) == "matrix"]
    if _holds_matrix(options, bool(matrices)):
        flags.refuse(
            options, _add_field_flags, f"is for fields, and {options.file} is read as a matrix"
        )
        kinds = output_files.check(names, ("matrix", "picture"), options)
        C = matrix.load_matrix(options.file)
        writers: Writers = {
            "matrix": lambda name: matrix.save_matrix(name, C, name=options.name),
            "picture": lambda name: plot.save_young_modulus(name, C),
        }
    elif matrices:
        raise ValueError(
            f"{matrices[0]} would hold a matrix, and {options.file} is a field; solve it with "
            f"`torch-homo homogenize FILE --output {Path(matrices[0]).name}`"
        )
    else:
        kinds = output_files.check(names, ("field", "mesh", "picture", "report"), options)
        writers = _field_writers(kinds.values(), options)
    output_files.write(kinds, writers, options.quiet)


def _holds_matrix(options: Namespace, writes_matrix: bool) -> bool:
    """Whether the input is a matrix. A field's header decides; without one, the names do."""
    kind = kind_of(options.file)
    try:
        found = formats.of_content(Path(options.file), bool(options.shape))
    except BadFile:
        return kind == "matrix" if kind else writes_matrix
    # scan.txt passes for raw data if there happens to be a scan.nf beside it.
    return found == "raw" and kind == "matrix" and not options.shape


def _field_writers(kinds: Collection[str], options: Namespace) -> Writers:
    """Do everything that a wrong flag can make fail, so that a mistake writes no file."""
    for name in ("tiles", "smooth"):
        if getattr(options, name) and "mesh" not in kinds:
            endings = ", ".join(mesh.SUFFIXES)
            raise ValueError(f"{flag(name)} is for meshes, and no output ends in {endings}")
    volume = flags.read(options)
    with in_flags():
        part = scans.crop(volume, options.crop or slice(None))
    if options.size:
        shape = [n * (1 + options.mirror) for n in part.values.shape]
        volume = resized(volume, _voxel_size(volume, shape, options.size), "--size")
    notes, writers = volume.notes, Writers()
    binary = options.threshold is not None or options.invert
    if binary or "mesh" in kinds or "picture" in kinds:
        # Only flags say which labels to draw. The file's own sidecar serves just the report.
        by_label = material_flags.names_labels(options)
        materials = material_flags.arguments(options) if by_label else {"physics": ()}
        drawn = flags.scan_of(volume, options, materials)
        notes = drawn.input_notes
        if "mesh" in kinds:
            notes += _printing_notes(drawn, options.file)
        writers["picture"] = lambda name: plot.save_picture(name, drawn.solid)
        writers["mesh"] = lambda name: mesh.save_mesh(
            name, drawn.solid, tiles=options.tiles or 1, size=drawn.cell_size, smooth=options.smooth
        )
    if "report" in kinds:
        solved = flags.scan_of(volume, options, material_flags.arguments(options))
        writers["report"] = ScanResults(solved, options).report_writer()
        notes += solved.input_notes
    if binary:
        values = drawn.density if drawn.labels is None else drawn.labels
        volume = dataclasses.replace(
            volume, values=values, level_set=False, analysis=None, materials={}, expansion=None
        )
    elif "field" in kinds:
        with in_flags():
            part = scans.mirror(part) if options.mirror else part
        volume = dataclasses.replace(volume, values=part.values)
    if not options.quiet:
        print(flags.describe_voxels(volume), file=sys.stderr)
    for text in dict.fromkeys(notes):
        note(as_flags(text))
    return writers | {"field": functools.partial(_save_field, volume, options.name)}


def _voxel_size(
    volume: io.Volume, shape: list[int], size: tuple[float, ...]
) -> tuple[float, ...] | None:
    """The voxel size that gives a cell of ``shape`` this size: its three edges, or its longest."""
    if len(size) == 3:
        return voxel_size_of(size, shape)
    edges = np.array(volume.voxel_size or (1.0, 1.0, 1.0))
    return tuple((edges * size[0] / (edges * shape).max()).tolist())


def _save_field(volume: io.Volume, dataset: str | None, name: str) -> None:
    io.save(name, volume, name=dataset)
    if volume.level_set and formats.of_name(name) != "vdb":
        note(f"{name} cannot say that it is a level set; --threshold 0 writes its inside")
    if len(set(volume.voxel_size or ())) > 1 and formats.of_name(name) == "npy":
        note(f"{name} cannot say that its voxels are not cubes; .npz can")


def _printing_notes(scan: scans.Scan, file: str) -> tuple[str, ...]:
    """A note if a 3D print would fall apart or trap powder."""
    if not scan.solid.any():
        raise ValueError(f"no voxel of {file} is solid; see --threshold and --invert")
    found = connectivity(scan.solid)
    return () if found.connected and not found.cavities else (str(found),)
