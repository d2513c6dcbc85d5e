"""Designs with open pores and for strength, low volumes, and the accuracy and cost of stresses."""

from __future__ import annotations

import argparse
import functools
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_homo as th

from .measure import in_turn, table
from support import cells, drainage, smooth_cells

Row = list[object]
PULL, MIXED = [1, 0, 0, 0, 0, 0], [1, 0.5, -0.3, 0.2, 0.4, 0.1]


def _designed(objective: Any, n: int, volume: float, **options: Any) -> tuple[th.Design, float]:
    start = time.perf_counter()
    with warnings.catch_warnings(category=th.DesignWarning, action="ignore"):
        design = th.optimize(objective, resolution=n, volume=volume, progress=False, **options)
    return design, time.perf_counter() - start


def _of_its_mesh(design: th.Design) -> th.ShapeResult:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", th.AccuracyWarning)
        th.save_mesh(path := Path(folder, "design.stl"), design.solid, size=1, smooth=True)
        options = {"bounds": smooth_cells.UNIT_CELL, "device": design.C.device, "error": 0.02}
        return th.homogenize_shape(path, symmetry="reflect6", max_resolution=512, **options)


def _flaws(design: th.Design) -> str:
    """By checks that the search does not use. The one for a ball needs 27 cells in memory."""
    found, ball = th.connectivity(design.solid), design.settings.get("drain")
    flaws = ["in pieces"] * (not found.connected) + ["infeasible"] * (not design.feasible)
    if ball:
        flaws += ["cavities"] * bool(found.cavities) + drainage.faults(design.solid.cpu(), ball)
    return ", ".join(flaws) or "none"


def _share(name: str, volume: float) -> Callable[[Tensor], str]:
    modulus, bound = getattr(th, f"{name}_modulus"), th.hashin_shtrikman_bounds(volume)
    return lambda C: f"{modulus(C) / getattr(bound, name):.1%}"


def _auxetic(C: Tensor) -> str:
    return f"{th.poisson_ratio(C):.3f}, E = {th.young_modulus(C):.4f}"


def _pentamode(C: Tensor) -> str:
    return f"{th.bulk_modulus(C) / max(C[3, 3], (C[0, 0] - C[0, 1]) / 2):.0f}"


def _design_rows(options: argparse.Namespace) -> Iterator[Row]:
    def ratio(C: Tensor, step: int) -> Tensor:
        return th.poisson_ratio(C)

    isotropic = {"isotropic": True}
    stiff = {**isotropic, "constraints": lambda C: 0.0025 - th.young_modulus(C)}
    for name, objective, n, volume, more, figure in (
        ("bulk", "bulk", 64, 0.3, {"drain": 6}, _share("bulk", 0.3)),
        ("shear", "shear", 96, 0.25, {"drain": 10}, _share("shear", 0.25)),
        ("isotropic E", "young", 128, 0.2, {"drain": 8, **isotropic}, _share("young", 0.2)),
        ("isotropic E", "young", 256, 0.1, {"drain": 16, **isotropic}, _share("young", 0.1)),
        ("isotropic ratio", ratio, 128, 0.2, {"drain": 4, **stiff}, _auxetic),
        ("pentamode", "pentamode", 128, 0.1, {}, _pentamode),
    ):
        if n <= 64 or not options.quick:
            design, seconds = _designed(objective, n, volume, device=options.device, **more)
            mesh = _of_its_mesh(design)
            figures = (figure(C.double()) for C in (design.C, design.smooth_C, mesh.C))
            problem = [name, f"{n}³", volume, more.get("drain", "")]
            yield [*problem, *figures, f"{mesh.error:.1%}", _flaws(design), f"{seconds:.0f}"]


def _strength_rows(options: argparse.Namespace) -> Iterator[Row]:
    given = {"constraints": lambda C: th.poisson_ratio(C) + 0.54, "device": options.device}
    for seed in range(1 if options.quick else 4):
        for objective in ("young", "strength"):
            design, seconds = _designed(objective, 64, 0.2, seed=seed, **given)
            own = th.yield_strength(design.solid, PULL, symmetry="reflect6").item()
            figures = _auxetic(design.smooth_C), own, design.smooth_strength[0].item()
            yield [seed, objective, *figures, _flaws(design), f"{seconds:.0f}"]


def run(options: argparse.Namespace) -> None:
    columns = ["design", "grid", "volume", "drain", "voxels", "`smooth_C`", "its STL", "±"]
    table("Printable designs", [*columns, "flaws", "s"], _design_rows(options))
    columns = ["seed", "objective", "`smooth_C`", "strength of the voxels", "smooth", "flaws", "s"]
    table("Auxetic cells of 64³ and volume 0.2", columns, _strength_rows(options))


def _volume_rows(sizes: list[int], device: torch.device) -> Iterator[Row]:
    for objective, name, volumes in (
        ("bulk", "bulk", (0.05, 0.1, 0.2)),
        ("shear", "shear", (0.1, 0.2, 0.3)),
        ("isotropic-shear", "shear", (0.1, 0.2, 0.3)),
    ):
        for volume in volumes:
            designs = (_designed(objective, n, volume, device=device, starts=3)[0] for n in sizes)
            marked = (
                _share(name, volume)(each.smooth_C) + "*" * any("coarse" in n for n in each.notes)
                for each in designs
            )
            yield [objective, volume, *marked]


def run_volumes(options: argparse.Namespace) -> None:
    sizes = [32, 48, 64] + [96, 128] * (not options.quick)
    title = "The smooth solid's share of the Hashin-Shtrikman bound; * has a note on its grid"
    header = ["objective", "volume", *(f"{n}³" for n in sizes)]
    table(title, header, _volume_rows(sizes, options.device))


def _peak_rows(options: argparse.Namespace) -> Iterator[Row]:
    exact = torch.tensor([1.882, 1.554])  # from NGSolve, on a conforming curved mesh
    for n in (32, 64, 128, 256) + (512,) * (not options.quick):
        solid = th.voxelize(smooth_cells.function_of("void"), n).to(options.device)
        C, strains = th.homogenize(solid, symmetry="reflect6"), torch.eye(6)[[0, 5]]
        found = (1 / th.yield_strength(solid, C[[0, 5]], symmetry="reflect6")).cpu() / exact
        fields = (th.local_fields(solid, each, symmetry="reflect6") for each in strains)
        raw = [x.von_mises.max().cpu() / exact[i] for i, x in enumerate(fields)] if n <= 256 else []
        yield [f"{n}³", *(f"{x - 1:+.1%}" for x in (*found, *raw)), *[""] * (2 - len(raw))]


def _cost_row(scale: Tensor, symmetry: str | None) -> Row:
    x, solve = scale.requires_grad_(), functools.partial(th.homogenize, symmetry=symmetry)

    def of_fields(strain: list[float]) -> Tensor:
        return th.local_fields(x, strain, symmetry=symmetry).von_mises.square().square().mean()

    def penalty() -> Tensor:
        return torch.autograd.grad(solve(x)[0, 0], x, create_graph=True)[0].square().sum()

    strength = functools.partial(th.yield_strength, x, symmetry=symmetry, exponent=8)
    losses = [
        lambda: solve(x)[0, 0],
        *(functools.partial(f, load) for f in (strength, of_fields) for load in (PULL, MIXED)),
        lambda: strength("worst", exponent=torch.inf),
        penalty,
    ]
    first, *others = in_turn([lambda loss=loss: loss().backward() for loss in losses], 3)
    return [first, *(f"{each / first:.1f}" for each in others)]


def run_stress(options: argparse.Namespace) -> None:
    columns = [f"{how}: {load}" for how in ("averaged", "raw") for load in ("xx", "xy")]
    table("The error of a spherical void's peak stress", ["grid", *columns], _peak_rows(options))
    n = 64 if options.quick else 128
    octet = th.voxelize(th.StrutLattice("octet", 0.08), n)
    grey = th.simp(th.density_filter(th.initial_density(n // 2), 3), floor=1e-3)
    rows = (
        [name, symmetry, *_cost_row(field.float().to(options.device), symmetry)]
        for name, field, symmetry in (
            (f"gyroid, {n}³", cells.gyroid(n), None),
            (f"grey noise, {n // 2}³", grey, None),
            (f"octet, {n}³", octet, "reflect3"),
            (f"octet, {n}³", octet, "reflect6"),
        )
    )
    columns = [f"{of}: {load}" for of in ("strength", "fields") for load in ("xx", "all six")]
    header = ["cell", "symmetry", "C, s", *columns, "worst case", "gradient penalty"]
    table("A loss and its gradient, in multiples of C and its gradient", header, rows)
