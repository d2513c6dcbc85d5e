"""The flags that ``homogenize`` and ``export`` share, and the library's arguments for them.

A flag that has the name of an argument of :func:`io.read` or of :class:`Scan` is passed on once it
is listed in ``_READ_FLAGS`` or ``CELL_FLAGS``.
"""

from __future__ import annotations

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Collection, Iterable
from typing import Any

import torch

from ... import io
from ..._solver.options import Solver
from ...io._errors import size_text
from ...io._request import MAX_VOXELS
from ...io.volume import resized
from ...scans import Scan
from .._flags import SYMMETRIES, add_solver_flags, finite_number, lengths, positive_number, sizes
from .._messages import in_flags, one_line
from . import material_flags, orientations

_READ_FLAGS = ("dataset", "channel", "extrude", "axes", "shape", "dtype", "offset", "max_voxels")
CELL_FLAGS = ("threshold", "penalty", "invert", "mirror", "crop", "corner_contacts")


def add_flags(parser: ArgumentParser) -> None:
    """Add all flags that concern a field, in the order of ``--help``."""
    _add_cell_flags(parser)
    _add_read_flags(parser)
    material_flags.add_flags(parser)
    group = parser.add_argument_group("solving")
    add_solver_flags(group)
    add = group.add_argument
    add("--double", action="store_true", help="solve in float64, to 1e-8 in place of 1e-4")
    add("--tol", type=float, help="stop at this relative residual, and not at an accuracy of C")
    text = "the most CG steps for each load case (default: %(default)s)"
    add("--max-iterations", type=int, default=Solver.max_iterations, metavar="N", help=text)
    text = "also solve at half the resolution, and print beside each value how far off it may be"
    add("--estimate-error", action="store_true", help=text)


def refuse(
    options: Namespace, add: Callable[[ArgumentParser], None], why: str, but: Collection[str] = ()
) -> None:
    """Raise if a flag of ``add`` is given. Ignoring it would give what was not meant."""
    add(parser := ArgumentParser())
    for action in parser._actions[1:]:
        if action.dest not in but and getattr(options, action.dest) != action.default:
            raise ValueError(f"{action.option_strings[0]} {why}")


def _add_cell_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("from the field to a periodic cell")
    add = group.add_mutually_exclusive_group().add_argument
    text = "values of T and above are solid; in a level set, those below T; otsu finds a T"
    add("--threshold", type=_threshold, metavar="T", help=text)
    text = "take values from 0 to 1 as densities, with the stiffness density^P (SIMP has 3)"
    add("--penalty", type=positive_number, metavar="P", help=text)
    add = group.add_argument
    add("--invert", action="store_true", help="swap solid and void")
    text = "take the part X0:X1,Y0:Y1,Z0:Z1, as in Python; or N or NXxNYxNZ voxels at the centre"
    add("--crop", type=_crop, metavar="BOX", help=text)
    text = "reflect along x, y and z, which makes a scan periodic and twice as long"
    add("--mirror", action="store_true", help=text)
    text = "do not join voxels that touch only at an edge or a corner"
    add("--no-corner-contacts", dest="corner_contacts", action="store_false", help=text)


def _add_read_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add("--dataset", metavar="NAME", help="the dataset, grid, array or variable to read")
    add("--channel", type=int, metavar="N", help="which component of colour or vector data, from 0")
    add("--extrude", type=int, metavar="N", help="repeat a 2D image N times along z")
    add("--axes", metavar="ORDER", help="the stored axes, slowest first, such as zyx")
    add("--shape", type=sizes, metavar="NXxNYxNZ", help="the size of a raw file or an OpenVDB cell")
    add("--dtype", metavar="TYPE", help="a raw file's type, such as uint16; '>u2' is big-endian")
    add("--offset", type=int, metavar="N", help="the bytes of a header before a raw file's values")
    text = "a voxel's edge, or HXxHYxHZ (default: the file's voxel size, or else cubes)"
    add("--voxel-size", type=lengths, metavar="H", help=text)
    text = "refuse a file with more voxels (default: %(default)s)"
    add("--max-voxels", type=int, default=MAX_VOXELS, metavar="N", help=text)


def _threshold(text: str) -> float | str:
    return "otsu" if text.lower() == "otsu" else finite_number(text)


def _crop(text: str) -> list[int] | list[slice]:
    if ":" not in text:
        return sizes(text)
    ranges = [re.fullmatch(r"\s*(\d*):(\d*)\s*", part) for part in text.split(",")]
    crop = [slice(int(each[1] or 0), int(each[2]) if each[2] else None) for each in ranges if each]
    if len(crop) != len(ranges) or len(crop) not in (1, 3):
        raise ArgumentTypeError(
            f"expected ranges such as 0:64,0:64,10:42, or a size such as 64, not {text!r}"
        )
    return crop * 3 if len(crop) == 1 else crop


def crop_text(crop: list[int] | list[slice]) -> str:
    """A crop as its flag spells it."""
    return ",".join(f"{p.start}:{p.stop or ''}" if isinstance(p, slice) else str(p) for p in crop)


def values(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of these flags, by name."""
    return {name: getattr(options, name) for name in names}


def read(options: Namespace) -> io.Volume:
    """The field in ``options.file``, before any crop. Under ``torchrun`` it is this rank's slab."""
    with options.ranks.together():
        volume = io.read(options.file, ranks=options.ranks, **values(options, _READ_FLAGS))
    planes = f"{volume.values.dtype} planes of {size_text(volume.values.shape[1:])} voxels"
    options.ranks.agree(file=planes)
    if edges := options.voxel_size:
        return resized(volume, edges * 3 if len(edges) == 1 else edges, "--voxel-size")
    return volume


def describe_voxels(field: io.Volume | Scan) -> str:
    """The voxel size that is used, and where it comes from."""
    if field.voxel_size is None:
        return "voxel size: not stated, so taken as cubes; --voxel-size sets it"
    edges = " ".join([" x ".join(f"{h:.6g}" for h in field.voxel_size), field.unit or ""]).strip()
    return one_line(f"voxel size: {edges}, from {field.voxel_size_source}")


def scan_of(volume: io.Volume, options: Namespace, materials: dict[str, Any]) -> Scan:
    """The cell that the flags make of a field, with these arguments for materials and physics."""
    path, listed = options.orientations if materials["physics"] != () else None, None
    with options.ranks.together():
        if path:
            rotations, listed = orientations.read(path, options.angles)
            materials = materials | {"orientation": rotations}
    with in_flags(options.file):
        scan = Scan(volume, **values(options, CELL_FLAGS), **materials, ranks=options.ranks)
    if path and listed:
        anisotropic = [label for label, phase in scan.phases.items() if not phase.is_isotropic]
        orientations.check_listed(path, listed, anisotropic)
    return scan


def solver_arguments(options: Namespace) -> dict[str, Any]:
    """The keywords of :meth:`Scan.homogenize` and :meth:`Scan.local_fields`."""
    return {
        "symmetry": SYMMETRIES[options.symmetry],
        "tol": options.tol,
        "solver": Solver(max_iterations=options.max_iterations),
        "dtype": torch.float64 if options.double else torch.float32,
        "device": options.device,
        "progress": not options.quiet,
    }
