"""The cost of several phases, expansion and conduction, relative to one elastic material.

Costs are CPU seconds on one thread, and the runs alternate, so a busy machine hardly changes their
ratios. Two more tables count CG steps against Poisson's ratio and against the phases' contrast.
"""

from __future__ import annotations

import argparse
import functools
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch

import torch_homo as th
from torch_homo.materials import Anisotropic
from torch_homo.physics.conduction import ConductivityHomogenizer
from torch_homo.physics.expansion import ThermoelasticHomogenizer

from .measure import seconds, table, threads
from support import cells

PAIR = [th.Isotropic(1.0, 0.3), th.Isotropic(0.2, 0.2)]
COPPER = Anisotropic(torch.block_diag(121.4 + 47 * torch.eye(3), 75.4 * torch.eye(3)))
PLY = th.Orthotropic(
    young_x=140, young_y=9, young_z=9, poisson_yz=0.45, poisson_xz=0.3, poisson_xy=0.3,
    shear_yz=3.1, shear_xz=5, shear_xy=5,
)  # fmt: skip


def _cpu_seconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def _grains(n: int, side: int) -> th.Orientation:
    """Cubic grains, ``side`` along each axis, with random rotations."""
    x, y, z = np.indices((n, n, n), sparse=True)
    grains = (x * side // n * side + y * side // n) * side + z * side // n
    return th.Orientation(
        quaternions=np.random.default_rng(0).normal(size=(side**3, 4)), grains=grains
    )


def _cost_rows(n: int, rounds: int, device: torch.device) -> Iterator[list[object]]:
    """Cold solves of a gyroid in a matrix a fifth as stiff, so that no voxel is skipped as void."""
    solid = cells.gyroid(n).to(device)
    weights, scale = torch.stack([solid, ~solid]).float(), 0.2 + 0.8 * solid
    many = torch.cat([weights, weights, weights]) / 3
    six = [th.Isotropic(m.young, m.poisson + shift) for shift in (-0.05, 0, 0.05) for m in PAIR]
    runs = {
        "one material": (th.Homogenizer(), scale),
        "two isotropic phases": (th.Homogenizer(PAIR), weights),
        "six isotropic phases": (th.Homogenizer(six), many),
        "two `Anisotropic` phases": (
            th.Homogenizer([Anisotropic(m.matrix()) for m in PAIR]),
            weights,
        ),
        "two phases, with expansion": (ThermoelasticHomogenizer(PAIR, [1.0, 2.0]), weights),
        "conduction": (ConductivityHomogenizer(), scale),
        **{
            f"{name}, {side**3:,} grains": (
                th.Homogenizer(material),
                torch.ones_like(scale),
                _grains(n, side),
            )
            for name, material, side in (
                ("copper", COPPER, 2),
                ("copper", COPPER, 32),
                ("carbon ply", PLY, 32),
            )
        },
        "one material, with void": (th.Homogenizer(), solid.float()),
        "conduction, with void": (ConductivityHomogenizer(), solid.float()),
    }
    clock = _cpu_seconds if device.type == "cpu" else seconds
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(rounds):
        for name, (cell, *inputs) in runs.items():
            best[name] = min(best[name], clock(functools.partial(cell, *inputs)))
            cell.reset()
    for name, (cell, *_) in runs.items():
        base = best["one material, with void" if "void" in name else "one material"]
        steps = " ".join(map(str, cell.report.steps.tolist()))
        yield [name, best[name], steps, f"{best[name] / base:.2f}"]


def _steps(cell: torch.nn.Module, weights: torch.Tensor) -> str:
    cell(weights)
    return f"{cell.report.iterations}" + ", in float64" * cell.report.promoted


def run(options: argparse.Namespace) -> None:
    n, device = 64 if options.quick else 128, options.device
    with threads(1):
        rows = _cost_rows(n, 3 if options.quick else 5, device)
        table(f"Cold solves, {n}³, one thread", ["problem", "s", "CG steps", "ratio"], rows)

    n //= 2
    shapes = (cells.ball(n, 0.4), cells.gyroid(n))
    fields = [torch.stack([~shape, shape]).float().to(device) for shape in shapes]
    second = th.Isotropic(10.0, 0.2)
    matrices = {f"nu = {nu}": th.Isotropic(1, nu) for nu in (0.3, 0.45, 0.49, 0.499, 0.4999)}
    rows = (
        [name, *(_steps(th.Homogenizer([matrix, second]), w) for w in fields)]
        for name, matrix in (matrices | {"a fluid": th.Fluid(1.0)}).items()
    )
    table(
        f"CG steps against the matrix's Poisson's ratio, {n}³", ["matrix", "ball", "gyroid"], rows
    )
    rows = (
        [
            f"{contrast:g}",
            *(_steps(th.Homogenizer([PAIR[0], th.Isotropic(contrast, 0.2)]), w) for w in fields),
            *(_steps(ConductivityHomogenizer([1, contrast]), w) for w in fields),
        ]
        for contrast in (1e-6, 1e-3, 0.1, 10, 100, 1e3, 1e6)
    )
    header = ["contrast", "ball", "gyroid", "ball, conduction", "gyroid, conduction"]
    table(f"CG steps against the second phase's modulus, {n}³", header, rows)
