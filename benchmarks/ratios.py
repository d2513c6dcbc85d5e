"""Ratios of times: the solver against itself, and against the memory bandwidth."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator

import torch

import torch_homo as th
from torch_homo._backend import ops_for
from torch_homo._core import memory
from torch_homo._solver.cell import CellSolver
from torch_homo._solver.symmetry import gradient

from .measure import in_turn, seconds, table, threads
from support import cells

Row = list[object]


def _row(measure: str, times: list[float]) -> Row:
    return [measure, f"{times[0]:.3g} s / {times[1]:.3g} s", times[0] / times[1]]


def _product(n: int, device: torch.device) -> Iterator[Row]:
    ops = ops_for(device)
    x, y = (memory.empty((1, 1, n, n, 3, n), torch.float32, device).uniform_() for _ in range(2))
    sums = torch.empty(1, 1, dtype=torch.float64, device=device)
    for name, field in (("no void", 0.1 + torch.rand(n, n, n)), ("gyroid", cells.gyroid(n))):
        scale = field.to(device, torch.float32)[None]
        runs = [
            lambda scale=scale: ops.product(
                scale, x, y, sums, None, [0, 0, 0], [0], [0.58, 0.38, 1, 1, 1]
            ),
            lambda: y.add_(x, alpha=1e-3),
        ]
        yield _row(f"operator product / `axpy`, {n}³, {name}", in_turn(runs, 15))


def _solve(
    field: torch.Tensor, symmetry: str | None = None, count: int | None = None
) -> Callable[[], None]:
    def run() -> None:
        with threads(count or torch.get_num_threads()):
            th.homogenize(field, symmetry=symmetry)

    return run


def _share_outside_the_solver(n: int, device: torch.device) -> Row:
    """The share of a design step outside the solve, C and the sensitivities, over steps 5 to 39."""
    inside: list[float] = []

    def timed(method: Callable) -> Callable:
        def wrapper(*arguments: object) -> object:
            result = []
            inside.append(seconds(lambda: result.append(method(*arguments))))
            return result[0]

        return wrapper

    originals = CellSolver.solve, gradient.by_fields
    CellSolver.solve, gradient.by_fields = map(timed, originals)
    try:
        design = th.optimize(
            resolution=n,
            recipe="paper",
            max_iterations=41,
            stop_threshold=0,
            device=device,
            progress=False,
        )
    finally:
        CellSolver.solve, gradient.by_fields = originals
    total = sum(step.seconds for step in design.steps[5:40]) / 35
    return _row(
        f"rest of a design step / whole step, {n}³, `reflect6`",
        [total - sum(inside[10:80]) / 35, total],
    )


def _rows(n: int, device: torch.device) -> Iterator[Row]:
    def gyroid(size: int) -> torch.Tensor:
        return cells.gyroid(size).to(device, torch.float32)

    yield from _product(2 * n, device)
    field = gyroid(n)
    if device.type == "cpu":
        times = in_turn([_solve(field, count=1), _solve(field, count=2)], 21)
        yield _row(f"one thread / two threads, {n}³ gyroid", times)
    sheet = th.binarize(th.initial_density(n, 0.3, "P", "reflect6", device=device), 0.3).float()
    times = in_turn([_solve(sheet), _solve(sheet, "reflect6")], 9)
    yield _row(f"no symmetry / `reflect6` with its check, {n}³ P sheet", times)
    sizes = [101 * n // 128, 2 * n, n]
    times = in_turn([_solve(gyroid(size)) for size in sizes], 3)
    for size, time in zip(sizes[:2], times, strict=False):
        pair = [time / size**3, times[2] / n**3]
        yield _row(f"time per voxel, {size}³ / {n}³ gyroid", pair)
    yield _share_outside_the_solver(n, device)


def run(options: argparse.Namespace) -> None:
    table(
        "Ratios",
        ["measure", "times", "ratio"],
        _rows(64 if options.quick else 128, options.device),
    )
