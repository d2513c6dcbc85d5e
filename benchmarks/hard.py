"""Irregular and mostly void cells: CG steps, time against the gyroid, memory, and true errors."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_homo as th

from .measure import in_new_process, in_turn, peak_bytes, reset_peak, table
from support import cells


def _steps(report: th.Report) -> str:
    return f"{report.iterations}{', in float64' * report.promoted}"


def _solved(field: torch.Tensor, module: type = th.Homogenizer, **options: Any) -> tuple[Any, ...]:
    cell = module(**options)
    return cell(field), cell.report


def _error(found: torch.Tensor, tight: torch.Tensor) -> float:
    """The largest relative error on the diagonal, among the entries that are not zero."""
    found, tight = found.diagonal(), tight.diagonal()
    return ((found - tight) / tight)[(tight > 0) & (found > 0)].abs().cpu().numpy().max(initial=0)


def _tight(field: torch.Tensor, module: type = th.Homogenizer) -> torch.Tensor:
    return module(solver=th.Solver(accuracy=1e-6))(field.double())


def _named_cells(options: argparse.Namespace) -> Iterator[tuple[str, torch.Tensor]]:
    for n in (64,) if options.quick else (64, 128):
        yield f"spinodal, {n}³", cells.spinodal(n)
    yield "bent struts 4 voxels thick, 64³", cells.bent_struts(64)
    for fraction in (0.4, 0.35, 0.31, 0.25):
        yield f"random voxels, {fraction:.0%} solid, 48³", cells.random_voxels(48, fraction)
    yield "stiff ball in 1e-9, 32³", cells.ball(32, 0.4) + 1e-9
    specks = torch.rand(16, 16, 16, generator=torch.Generator().manual_seed(0)) < 0.12
    yield "specks in 1e-9, 16³", th.simp(specks.float())
    for path, least in options.scan:
        import tifffile

        yield Path(path).name, torch.from_numpy(tifffile.imread(path) >= float(least))


def run(options: argparse.Namespace) -> None:
    gyroid = cells.gyroid(128).to(options.device, torch.float32)

    def rows() -> Iterator[list[object]]:
        for name, cell in _named_cells(options):
            field = cell.to(options.device, torch.float32)
            soft, tight = field.clamp(min=1e-9), _tight(field)
            C, report = _solved(field)
            times = in_turn(
                [functools.partial(th.homogenize, f) for f in (field, gyroid)], 3, False
            )
            softened = _solved(soft)[1]
            conduction = (_solved(f, th.ConductivityHomogenizer)[1] for f in (field, soft))
            yield [
                name, _steps(report), times[0], times[0] / times[1], f"{_error(C, tight):.0e}",
                f"{_steps(softened)}; {softened.seconds:.2g} s",
                ", ".join(str(each.iterations) for each in conduction),
                f"{_error(th.homogenize(field, tol=1e-2), tight):.0e}",
            ]  # fmt: skip

    header = ["cell", "CG steps", "seconds", "times the 128³ gyroid", "error of C"]
    header += ["with void as 1e-9", "as conduction: void as 0, as 1e-9", "error with `tol=1e-2`"]
    table("Hard cells, float32", header, rows())


def run_families(options: argparse.Namespace) -> None:
    from support.microstructures import FAMILIES, microstructure

    n, seeds = (32, 3) if options.quick else (96, 4)

    def rows() -> Iterator[list[object]]:
        for family in FAMILIES:
            found = []
            for seed in range(seeds):
                field = microstructure(family, n, seed).to(options.device)
                C, report = _solved(field)
                k, heat = _solved(field, th.ConductivityHomogenizer)
                errors = (
                    _error(C, _tight(field)),
                    _error(k, _tight(field, th.ConductivityHomogenizer)),
                )
                found.append((report.iterations, report.seconds, heat.iterations, max(errors)))
            steps, seconds, heat_steps, error = np.max(found, 0)
            median = np.median(found, 0)[0]
            yield [family, median, int(steps), seconds, int(heat_steps), f"{error:.0e}"]

    header = ["family", "median steps", "most steps", "most seconds", "most steps as conduction"]
    table(f"{seeds} cells of each family, {n}³", [*header, "worst error"], rows())


def large(kind: str, n: int, share: float, device: str) -> dict[str, Any]:
    """Solve one cell. Its memory is what the solve adds to that of the field."""
    th.homogenize(cells.bent_struts(64).to(device))  # loads the kernels and SciPy
    if kind == "gyroid":
        field = cells.gyroid(n)
    elif kind == "spinodal":
        field = cells.spinodal(n, share)
    elif kind == "foam":
        from support.microstructures import open_foam

        field = open_foam(np.random.default_rng(0), n, 48, share)
    else:
        with torch.no_grad():
            field = th.StrutLattice(kind, share, symmetry="reflect6")(n) > 0.5
    field = field.to(device, torch.float32)
    before, report = reset_peak(), _solved(field)[1]
    solid, added = field.mean().item(), peak_bytes() - before
    return {"solid": solid, "steps": _steps(report), "seconds": report.seconds, "added": added}


def run_large(options: argparse.Namespace) -> None:
    # A lattice's third entry is the radius of its struts, and the others' their share of solid.
    listed = [("gyroid", 256, 0), ("bcc", 256, 0.045), ("kelvin", 256, 0.041)]
    listed += [("octet", 256, 0.0286), ("spinodal", 256, 0.2), ("foam", 512, 0.1)]

    def rows() -> Iterator[list[object]]:
        for kind, n, share in listed[: 4 if options.quick else None]:
            found = in_new_process(large, kind, n, share, str(options.device))
            solid, memory = f"{found['solid']:.1%}", found["added"] / 1e9
            yield [f"{kind}, {n}³", solid, found["steps"], found["seconds"], memory]

    table("Large cells, no symmetry", ["cell", "solid", "CG steps", "seconds", "solver GB"], rows())
