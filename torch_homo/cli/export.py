"""``torch-homo export``."""

from __future__ import annotations

import argparse
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from torch import Tensor

from .. import io, plot
from ..geometry.connectivity import connectivity
from ..io import matrix, mesh
from ..io._formats import formats
from ..io._request import BadFile
from ..io.volume import edges_of
from . import assignment, cell, results, solve, source, targets
from .options import lengths, note, progress, sizes


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a field or a stiffness matrix")
    parser.add_argument(
        "targets",
        nargs="*",
        metavar="TARGET",
        help=f"from a field: a field ({', '.join(formats.SUFFIXES)}, or FOLDER/ for slices), a "
        f"mesh ({', '.join(mesh.SUFFIXES)}), a picture (.png) or a report (.html). From a matrix: "
        f"a matrix or card ({', '.join(matrix.SUFFIXES)}) or a picture of its moduli (.png)",
    )
    parser.add_argument(
        "-o", "--output", action="append", default=[], metavar="TARGET", help="one more target"
    )
    targets.add_flags(parser)
    _add_field_flags(parser)
    parser.set_defaults(run=run)


def _add_field_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("meshes").add_argument
    add("--tiles", type=sizes, metavar="N", help="cells along each axis, or NXxNYxNZ (default: 1)")
    add(
        "--size",
        type=lengths,
        metavar="L",
        help="a cell's longest edge, or LXxLYxLZ; a field keeps it too (default: from the voxels')",
    )
    for module in (cell, source, solve):
        module.add_flags(parser)


def run(options: argparse.Namespace) -> None:
    names = [*options.targets, *options.output]
    if not names:
        raise ValueError(f"name a file to write, as in: torch-homo export {options.file} cell.stl")
    write: Callable[[str, str], None]
    if _holds_matrix(options, names):
        _refuse_field_flags(options)
        kinds = targets.check(names, ("matrix", "picture"), options)
        write = functools.partial(_write_matrix, matrix.load_matrix(options.file), options)
    else:
        for name in names:
            if targets.kind_of(name) == "matrix":
                raise ValueError(
                    f"{name} would hold a matrix, and {options.file} is a field; solve it with "
                    f"`torch-homo homogenize FILE --output {Path(name).name}`"
                )
        kinds = targets.check(names, ("field", "mesh", "picture", "report"), options)
        write = _field_writer(set(kinds.values()), options)
    for target, kind in kinds.items():
        write(target, kind)
        progress(options, f"wrote {target}")


def _holds_matrix(options: argparse.Namespace, names: list[str]) -> bool:
    """A field's header decides. Without one, the names do."""
    path, own_kind = Path(options.file), targets.kind_of(options.file)
    try:
        found = formats.of_content(path, options.shape is not None)
    except BadFile:
        return own_kind == "matrix" or (not own_kind and "matrix" in map(targets.kind_of, names))
    return found == "raw" and own_kind == "matrix" and options.shape is None  # scan.txt by scan.nf


def _refuse_field_flags(options: argparse.Namespace) -> None:
    """Ignoring ``--young``, say, would give a card that is not what was meant."""
    parser = argparse.ArgumentParser()
    _add_field_flags(parser)
    for name, default in vars(parser.parse_args([])).items():
        if getattr(options, name) != default:
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} is for fields, and {options.file} is read as a matrix")


def _write_matrix(C: Tensor, options: argparse.Namespace, target: str, kind: str) -> None:
    if kind == "matrix":
        matrix.save_matrix(target, C, name=options.name)
    else:
        plot.save_young_modulus(target, C)


def _field_writer(kinds: set[str], options: argparse.Namespace) -> Callable[[str, str], None]:
    """Do all that can fail for a mistake in the flags, and return what writes one target."""
    if options.tiles is not None and "mesh" not in kinds:
        raise ValueError(f"--tiles is for meshes, and no target ends in {', '.join(mesh.SUFFIXES)}")
    volume = source.read(options)
    shape = [n * (1 + options.mirror) for n in source.cropped(volume.values, options.crop).shape]
    edges = _voxel_size(volume.voxel_size, shape, options.size)
    volume, notes = dataclasses.replace(volume, voxel_size=edges), volume.notes
    cut = options.threshold is not None or options.invert
    if cut or kinds & {"mesh", "picture"}:  # a sidecar's materials do not say what to draw
        by_label = assignment.assign(volume, options) if assignment.names_labels(options) else None
        periodic = cell.from_volume(volume, options, by_label)
        notes = periodic.notes
    if "mesh" in kinds:
        notes += _for_printing(periodic, options)
    if "report" in kinds:
        assigned = assignment.assign(volume, options)
        solved = cell.from_volume(volume, options, assigned)
        result = solve.solve(solved, assigned, options)
        notes += solved.notes
    for text in dict.fromkeys(notes):
        note(text)

    def write(target: str, kind: str) -> None:
        if kind == "field" and cut:
            values = periodic.density if periodic.labels is None else periodic.labels
            _write_field(io.Volume(values, volume.name, edges), options, target)
        elif kind == "field":
            values = source.cropped(volume.values, options.crop)
            values = source.mirrored(values) if options.mirror else values
            _write_field(dataclasses.replace(volume, values=values), options, target)
        elif kind == "mesh":
            mesh.save_mesh(target, periodic.solid, tiles=options.tiles or 1, size=periodic.size)
        elif kind == "picture":
            plot.save_picture(target, periodic.solid)
        else:
            results.save_report(Path(target), solved, result)

    return write


def _write_field(volume: io.Volume, options: argparse.Namespace, target: str) -> None:
    io.save(target, volume, name=options.name)
    if volume.level_set and formats.of_name(target) != "vdb":
        note(f"{target} cannot say that it is a level set; --threshold 0 writes its inside")
    if len(set(volume.voxel_size or ())) > 1 and formats.of_name(target) == "npy":
        note(f"{target} cannot say that its voxels are not cubes; .npz can")


def _for_printing(periodic: cell.Cell, options: argparse.Namespace) -> tuple[str, ...]:
    """A note if a print would fall apart or trap powder."""
    if not periodic.solid.any():
        raise ValueError(f"no voxel of {options.file} is solid; see --threshold and --invert")
    found = connectivity(periodic.solid)
    return () if found.connected and not found.cavities else (str(found),)


def _voxel_size(
    edges: tuple[float, ...] | None, shape: list[int], size: tuple[float, ...] | None
) -> tuple[float, ...] | None:
    """A voxel's edges once the cell has ``size``: its three edges, or its longest."""
    if size is None:
        return edges
    if len(size) == 3:
        return edges_of(size, shape)
    present = np.array(edges or (1.0, 1.0, 1.0))
    return tuple((present * size[0] / (present * shape).max()).tolist())
