"""The cost of several phases, expansion and conduction, relative to one elastic material.

Costs are CPU seconds on one thread, and the runs alternate, so a busy machine hardly changes their
ratios. Two more tables count CG steps against Poisson's ratio and against the phases' contrast.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator

import torch

import torch_homo as th
from torch_homo.materials import Anisotropic
from torch_homo.physics.conduction import ConductivityHomogenizer
from torch_homo.physics.expansion import ThermoelasticHomogenizer

from .measure import seconds, table, threads
from support import cells

PAIR = [th.Isotropic(1.0, 0.3), th.Isotropic(0.2, 0.2)]


def _cpu_seconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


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
        "one material, with void": (th.Homogenizer(), solid.float()),
        "conduction, with void": (ConductivityHomogenizer(), solid.float()),
    }
    clock = _cpu_seconds if device.type == "cpu" else seconds
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(rounds):
        for name, (cell, field) in runs.items():
            best[name] = min(best[name], clock(lambda cell=cell, field=field: cell(field)))
            cell.reset()
    for name, (cell, _) in runs.items():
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
    rows = (
        [str(nu), *(_steps(th.Homogenizer([th.Isotropic(1, nu), second]), w) for w in fields)]
        for nu in (0.3, 0.4, 0.45, 0.49, 0.499, 0.4999)
    )
    title = f"CG steps against the matrix's Poisson's ratio, {n}³"
    table(title, ["Poisson's ratio", "ball", "gyroid"], rows)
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
