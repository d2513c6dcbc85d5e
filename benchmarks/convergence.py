"""CG steps on hard cells, and the true error that the default stopping rule leaves."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np
import torch

import torch_homo as th

from .measure import table
from support import cells


def _hard_cells(options: argparse.Namespace) -> Iterator[tuple[str, torch.Tensor]]:
    yield "gyroid, 64³", cells.gyroid(64)
    yield "gyroid, 101³", cells.gyroid(101)
    yield "gyroid, 75 x 140 x 75", cells.gyroid((75, 140, 75))
    yield "bent struts 4 voxels thick, 64³", cells.bent_struts(64)
    for fraction in (0.4, 0.31, 0.25):
        yield f"random voxels, {fraction:.0%} solid, 48³", cells.random_voxels(48, fraction)
    yield "stiff ball in a matrix of 1e-9, 32³", cells.ball(32, 0.4) + 1e-9
    if options.scan:
        import tifffile

        yield (
            f"{options.scan.name} thresholded at 90",
            torch.from_numpy(tifffile.imread(options.scan).T >= 90),
        )


def _spinodal_rows(options: argparse.Namespace) -> Iterator[list[object]]:
    """Cold solves of an easy and a hard cell. C22 shows that each cell was built correctly."""
    th.homogenize(cells.gyroid(16).to(options.device))  # warm-up
    for n in (64,) if options.quick else (64, 128):
        for make in (cells.gyroid, cells.spinodal):
            cell = th.Homogenizer()
            C = cell(make(n).to(options.device))
            name = f"{make.__name__}, {n}³"
            yield [name, _steps(cell.report), cell.report.seconds, f"{C[1, 1]:.4e}"]


def _steps(report: th.Report) -> str:
    return f"{report.iterations}{', with float64' * report.promoted}"


def run_hard(options: argparse.Namespace) -> None:
    header = ["cell", "CG steps", "seconds", "C22"]
    table("A gyroid and a spinodal cell, float32", header, _spinodal_rows(options))

    def rows() -> Iterator[list[object]]:
        for name, field in _hard_cells(options):
            field, cell, loose = (
                field.to(options.device),
                th.Homogenizer(),
                th.Homogenizer(tol=1e-2),
            )
            C, rough = cell(field), loose(field)
            tight = th.homogenize(field.double(), solver=th.Solver(accuracy=1e-6)).diagonal()
            errors = [((c.diagonal() - tight) / tight)[tight > 0].abs() for c in (C, rough)]
            shown = [f"{e.max():.0e}" if len(e) else "C = 0" for e in errors]
            steps = _steps(cell.report)
            yield [name, steps, cell.report.seconds, shown[0], loose.report.iterations, shown[1]]

    header = [
        "cell",
        "CG steps",
        "seconds",
        "error of C",
        "steps with `tol=1e-2`",
        "its error of C",
    ]
    table("Other hard cells, float32", header, rows())


def _random_cell(random: np.random.Generator) -> torch.Tensor:
    """Filtered noise, binary or grey, with a random feature size, volume and contrast."""
    noise = torch.from_numpy(random.normal(size=random.integers(6, 33, 3))).float()
    level = th.density_filter(noise, random.choice([1, 2, 3, 5]))
    level = (level - level.quantile(random.uniform(0.1, 0.8))) / level.std()
    grey = random.random() < 0.3
    return (
        th.simp((4 * level).sigmoid())
        if grey
        else (level > 0) + random.choice([0, 0, 1e-6, 1e-3, 0.1])
    )


def run_accuracy(options: argparse.Namespace) -> None:
    random, errors = np.random.default_rng(0), {torch.float32: [], torch.float64: []}
    for _ in range(20 if options.quick else 150):
        field = _random_cell(random).to(options.device, torch.float32)
        tight = th.homogenize(field.double(), solver=th.Solver(accuracy=1e-11)).diagonal()
        for dtype, found in errors.items():
            C = th.homogenize(field.to(dtype))
            found.append(
                ((C.diagonal() - tight) / tight)[tight > 0].abs().cpu().numpy().max(initial=0)
            )
    rows = [
        [dtype, len(e), *(f"{v:.1e}" for v in np.quantile(e, [0.5, 0.95, 1]))]
        for dtype, e in errors.items()
    ]
    table(
        "Error of the diagonal of C on random cells",
        ["dtype", "cells", "median", "95th percentile", "worst"],
        rows,
    )
