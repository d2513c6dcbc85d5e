"""``torch-homo homogenize``."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from .. import io
from .._distributed.launch import joined
from .._distributed.ranks import Ranks
from ..io import matrix
from ..physics.local import LocalFields
from . import assignment, cell, material_flags, results, solve, source, targets
from .options import progress

#: The flags that make a cell of the file. The solver itself checks that ranks agree on the rest.
_SHARED = (
    "threshold",
    "penalty",
    "invert",
    "crop",
    "mirror",
    "dataset",
    "channel",
    "axes",
    "strain",
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a field's file, or a folder of slices")
    parser.add_argument(
        "--json",
        action="store_true",
        help='print one object; its "C" is 6 x 6, "conductivity" and "thermal_expansion" 3 x 3',
    )
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help=f"also write the result ({', '.join(matrix.SUFFIXES)}), a report (.html) or the local "
        "fields under --strain (.vti); may be repeated",
    )
    parser.add_argument(
        "--strain",
        type=material_flags.strain,
        metavar="STRAIN",
        help="also find the local fields under this mean strain: such as xx=0.01,xy=0.002, or "
        "XX,YY,ZZ,YZ,XZ,XY, with engineering shear",
    )
    targets.add_flags(parser)
    for module in (cell, source, solve):
        module.add_flags(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    with joined(options.device) as ranks:
        _run(options, ranks)


def _run(options: argparse.Namespace, ranks: Ranks) -> None:
    ranks.agree(**{f"--{name}": getattr(options, name) for name in _SHARED})
    if options.strain is not None and ranks.size > 1:
        raise ValueError("--strain needs the whole cell in one process; run it without torchrun")
    with ranks.together():  # only rank 0 writes, so only its folders count
        allowed = ("matrix", "report", "local fields")
        kinds = {} if ranks.rank else targets.check(options.output, allowed, options)
    kinds = ranks.all_gather(kinds)[0]
    volume = source.read(options, ranks)
    with ranks.together():
        assigned = assignment.assign(volume, options)
    for target, kind in kinds.items():
        if kind == "matrix":
            results.check_matrix(target, assigned.physics)
        elif kind == "local fields" and options.strain is None:
            raise ValueError(
                f"{target} would hold the local fields; give their strain, as in --strain xx=0.01"
            )
    periodic = cell.from_volume(volume, options, assigned, ranks)
    del volume
    # The fields need the most memory, so a cell that is too large for them is refused at once.
    fields = None if options.strain is None else solve.strained(periodic, assigned, options)
    result = solve.solve(periodic, assigned, options)
    if fields is not None:
        result = dataclasses.replace(result, local=_in_brief(fields, options))
    periodic = periodic.gathered() if "report" in kinds.values() else periodic
    if ranks.rank == 0:
        _deliver(periodic, result, fields, kinds, options)


def _deliver(
    periodic: cell.Cell, result: solve.Result, fields: LocalFields | None,
    kinds: Mapping[str, str], options: argparse.Namespace,
) -> None:  # fmt: skip
    print(
        results.as_json(result) if options.json else results.as_text(periodic, result), flush=True
    )
    for target, kind in kinds.items():
        if kind == "matrix":
            results.save_matrix(Path(target), result, options.name)
        elif kind == "report":
            results.save_report(Path(target), periodic, result)
        elif fields is not None:
            _save_fields(target, periodic, fields)
        progress(options, f"wrote {target}")


def _in_brief(fields: LocalFields, options: argparse.Namespace) -> dict[str, Any]:
    return {
        "mean_strain": list(options.strain),
        "mean_stress": [each.mean(dtype=torch.float64).item() for each in fields.stress],
        "peak_von_mises": fields.von_mises.max().item(),
    }


def _save_fields(target: str, periodic: cell.Cell, fields: LocalFields) -> None:
    names = ("von_mises", "displacement", "strain", "stress")
    voxels = (
        {"density": periodic.density} if periodic.labels is None else {"label": periodic.labels}
    )
    io.save_fields(target, {n: getattr(fields, n) for n in names} | voxels, fields.cell_size)
