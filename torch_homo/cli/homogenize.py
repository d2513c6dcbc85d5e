"""``torch-homo homogenize``."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..io import matrix
from ..io.request import size_text
from . import cell, solve, source, summary, targets
from .options import progress


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a field's file, or a folder of slices")
    parser.add_argument("--json", action="store_true", help='print one object; its "C" is 6 x 6')
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help=f"also write C ({', '.join(matrix.SUFFIXES)}) or a report (.html); may be repeated",
    )
    targets.add_flags(parser)
    for module in (cell, source, solve):
        module.add_flags(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    kinds = targets.check(options.output, ("matrix", "report"), options)
    periodic = cell.from_volume(source.read(options), options)
    result = solve.solve(periodic, options)
    print(_as_json(result) if options.json else _as_text(result), flush=True)
    for target, kind in kinds.items():
        if kind == "matrix":
            matrix.save_matrix(target, result.C, name=options.name)
        else:
            targets.save_report(Path(target), periodic, result)
        progress(options, f"wrote {target}")


def _as_json(result: solve.Result) -> str:
    return summary.as_json(result.C, **result.settings, notes=result.notes)


def _as_text(result: solve.Result) -> str:
    material, settings = result.material, result.settings
    head = (
        f"{settings['file']}: {size_text(settings['shape'])} voxels, of a solid with "
        f"E = {material.young:g} and nu = {material.poisson:g}"
    )
    # The bound on the bulk modulus is that of solid and void.
    bounded = material if settings["penalty"] is None else None
    body = summary.describe(
        result.C, volume=settings["volume"], material=bounded, notes=result.notes
    )
    return f"{head}\n{body}"
