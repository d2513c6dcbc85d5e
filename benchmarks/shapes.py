"""Smooth geometry: the true error of ``homogenize_shape``, of plain voxels, and of scans."""

from __future__ import annotations

import argparse
import functools
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, cos

import torch_homo as th
from torch_homo.geometry._extrapolation import distance

from .measure import in_new_process, in_turn, seconds, table
from support import cells, smooth_cells

Row = list[object]
TURN = 2 * math.pi


def _from_centre(*at: Tensor) -> Tensor:
    return torch.stack(at) - 0.5


def _plates(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    offsets = torch.stack([x + a * y + b * z for a in (1, -1) for b in (1, -1)])
    return 0.031 - ((offsets + 0.5) % 1 - 0.5).abs().amin(0)


def _holes(*at: Tensor) -> Tensor:
    squares = _from_centre(*at).square()
    return (squares.sum(0) - squares.amax(0)).sqrt() - 0.41


def _neovius(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    a, b, c = cos(TURN * x), cos(TURN * y), cos(TURN * z)
    return 0.7 - (3 * (a + b + c) + 4 * a * b * c).abs()


def _tilted_void(*at: Tensor) -> Tensor:
    x, y, z = _from_centre(*at)
    return ((x + y + z) / 0.8) ** 2 + ((x - y) / 0.45) ** 2 + ((x + y - 2 * z) / 0.4) ** 2 - 1


def _waves(seed: int, level: float) -> Callable[..., Tensor]:
    """A sum of random waves, with 2 or 3 periods in the cell."""
    random = np.random.default_rng(seed)
    numbers = [k for k in random.integers(-3, 4, (150, 3)).tolist() if 4 <= np.dot(k, k) <= 9][:24]
    k, phases = torch.tensor(numbers).float(), torch.from_numpy(random.random((24, 1))).float()
    return lambda *at: cos(TURN * (k @ torch.stack(at) + phases)).sum(0) / math.sqrt(12) - level


def _other_shapes() -> dict[str, Any]:
    """None of these was used to fit the estimate of the error."""
    face, rhombic = (
        [[(0, 0, 0), (0.5, 0.5, 0)]],
        [[(0, 0, 0), (0.25,) * 3], [(0.25,) * 3, (0.5, 0.5, 0)]],
    )
    return {
        "face diagonals, r = 0.07": th.StrutLattice(face, 0.07, symmetry="reflect6"),
        "fluorite lattice, r = 0.06": th.StrutLattice(rhombic, 0.06, symmetry="reflect6"),
        "BCC in a frame, r = 0.045": th.StrutLattice(["bcc", "cubic"], 0.045),
        "plates on {111}": _plates,
        "drilled cube": _holes,
        "square bars, as booleans": lambda *at: _from_centre(*at).abs().median(0).values < 0.137,
        "octahedral void": lambda *at: _from_centre(*at).abs().sum(0) - 0.68,
        "Neovius sheet": _neovius,
        "P solid": th.TPMS("P", thickness=None, level=-0.6),
        "I-WP sheet": th.TPMS("IWP", thickness=0.045),
        "gyroid sheet": th.TPMS("G", thickness=0.07),
        "D solid": th.TPMS("D", thickness=None, level=-0.25),
        "tilted ellipsoidal void": _tilted_void,
        "random waves": _waves(0, 0.0),
    }


def _finest(
    shape: Any, material: Any, symmetric: bool, options: argparse.Namespace
) -> th.ShapeResult:
    edge = (640 if symmetric else 256) // (1 + options.quick)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", th.AccuracyWarning)
        return th.homogenize_shape(
            shape, material, error=3e-4, max_resolution=edge, device=options.device
        )


def _known_rows(device: torch.device) -> Iterator[Row]:
    gyroid = functools.partial(th.homogenize, cells.gyroid(128).float().to(device))
    for name, (_, exact) in smooth_cells.EXACT.items():
        forms = {"function": smooth_cells.function_of(name), "mesh": smooth_cells.mesh_of(name)}
        if name != "void":
            forms["`StrutLattice`"] = th.StrutLattice(name, smooth_cells.RADII[name])
        for form, shape in forms.items():
            solve = functools.partial(
                th.homogenize_shape, shape, bounds=smooth_cells.UNIT_CELL, device=device
            )
            found, (own, other) = solve(), in_turn([solve, gyroid], 5)
            errors = (f"{each:.2%}" for each in (found.error, distance(found.C.numpy(), exact)))
            yield [name, form, f"{found.resolution[0]}³", *errors, f"{own / other:.1f}"]


def _voxel_rows(device: torch.device) -> Iterator[Row]:
    for name, (_, exact) in smooth_cells.EXACT.items():
        function = smooth_cells.function_of(name)
        ways: dict[str, Callable[[int], Tensor]] = {
            "centres": lambda n, f=function: f(*map(torch.from_numpy, cells.centres(n))) > 0,
            "`voxelize`": functools.partial(th.voxelize, function),
            "with `fractions`": functools.partial(th.voxelize, function, fractions=True),
        }
        for way, field in ways.items():
            found = (
                th.homogenize(field(n).to(device), symmetry="reflect6") for n in (32, 64, 128, 256)
            )
            yield [name, way, *(f"{distance(C.cpu().double().numpy(), exact):.1%}" for C in found)]


def _other_rows(options: argparse.Namespace, ratios: list[tuple[float, float]]) -> Iterator[Row]:
    for name, shape in _other_shapes().items():
        row: Row = [name]
        for material in (th.Isotropic(), 1.0):
            found = [
                th.homogenize_shape(shape, material, error=e, device=options.device)
                for e in (0.03, 0.01)
            ]
            finest = _finest(
                shape, material, found[0].symmetry in ("reflect3", "reflect6"), options
            )
            errors = [distance(each.C.numpy(), finest.C.numpy()) for each in found]
            ratios += [
                (e / r.error, e / asked)
                for e, r, asked in zip(errors, found, (0.03, 0.01), strict=True)
            ]
            row += [
                f"{found[1].resolution[0]}³, {finest.resolution[0]}³",
                f"{found[1].error:.2%}",
                f"{errors[1]:.2%}",
            ]
        yield row


def _rubber_rows(options: argparse.Namespace) -> Iterator[Row]:
    rubber, radius = th.Isotropic(2 * 1.4999, 0.4999), (0.15 / math.pi) ** (1 / 3)
    for n in (32, 64, 128):
        balls = th.voxelize(lambda *at: radius - _from_centre(*at).norm(dim=0), n).to(
            options.device
        )
        cell = th.Homogenizer([rubber, th.Isotropic(1e6)], symmetry="reflect6")
        C = cell(torch.stack([1 - balls, balls])).double()
        found = ((C[0, 0] - C[0, 1]) / 2 / 2.0666 - 1, C[5, 5] / 1.49665 - 1)
        yield [f"{n}³", *(f"{each:+.1%}" for each in found), cell.report.iterations]


def _scan_rows(options: argparse.Namespace) -> Iterator[Row]:
    quantities = (lambda r: th.young_modulus(r.stiffness), lambda r: r.conductivity.trace())
    for seed, level in enumerate((0.35, 0.0, -0.6), 1):
        shape = _waves(seed, level)
        true = [_finest(shape, material, False, options) for material in (th.Isotropic(), 1.0)]
        exact, row = th.scans.ScanResult((), true[0].C, true[1].C), [f"{true[0].volume:.0%}"]
        for n in (24, 48, 96):
            at = torch.broadcast_tensors(*map(torch.from_numpy, cells.centres(n)))
            solid = shape(*(x.float().flatten() for x in at)).view(n, n, n) > 0
            scan = th.scans.Scan(solid, physics=["elasticity", "conduction"])
            found = scan.homogenize(estimate_error=True, device=options.device)
            row += [
                f"{f(found) / f(exact) - 1:+.1%} ({found.error_of(f) / f(exact):.1%})"
                for f in quantities
            ]
        yield row


def mesh_of_gyroid(n: int, smooth: bool) -> dict[str, float]:
    """Write the STL of a gyroid sheet, and return its size and the time that took."""
    with tempfile.TemporaryDirectory() as folder:
        path, solid = Path(folder, "cell.stl"), cells.gyroid(n)
        took = seconds(lambda: th.save_mesh(path, solid, smooth=smooth))
        return {"bytes": path.stat().st_size, "seconds": took}


def _mesh_rows(n: int) -> Iterator[Row]:
    for name, smooth in (("the voxels' faces", False), ("smooth", True)):
        found = in_new_process(mesh_of_gyroid, n, smooth)
        size = found["bytes"]
        yield [name, (size - 84) // 50, size / 1e6, found["seconds"], found["peak"] / 1e9]


def run(options: argparse.Namespace) -> None:
    columns = [
        "cell",
        "given as",
        "finest grid",
        "`.error`",
        "true error",
        "solves of the 128³ gyroid",
    ]
    table("Cells with a known stiffness", columns, _known_rows(options.device))
    sizes = ["32³", "64³", "128³", "256³"]
    table("The error of one grid", ["cell", "voxels", *sizes], _voxel_rows(options.device))
    columns = ["grid", "(C11 - C12) / 2", "C44", "CG steps"]
    table("Rigid spheres in rubber, against Nunan and Keller", columns, _rubber_rows(options))
    ratios: list[tuple[float, float]] = []
    columns = [f"{of}: {what}" for of in "Ck" for what in ("grids", "`.error`", "found")]
    table("Other shapes, against finer grids", ["shape", *columns], _other_rows(options, ratios))
    stated, asked = np.transpose(ratios)
    print(
        f"\nOf {len(ratios)} results at 3% and 1%, {(stated > 1).sum()} are beyond their `.error`, "
        f"by up to {stated.max():.2f} times, and {(asked > 1).sum()} beyond what was asked."
    )
    columns = [f"{of} at {n}³" for n in (24, 48, 96) for of in "Ek"]
    table("Scans of random waves: true (estimated) error", ["solid", *columns], _scan_rows(options))
    n = 128 if options.quick else 256
    table(
        f"The STL of a {n}³ gyroid sheet", ["surface", "triangles", "MB", "s", "GB"], _mesh_rows(n)
    )
