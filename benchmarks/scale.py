"""Time and memory against size: design steps, and one solve with its gradient."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import torch_homo as th

from .measure import in_new_process, seconds, table
from support import cells

#: Seconds per step and GB of device memory, by resolution, from the paper's Table 2. They are for
#: bulk designs on a GTX 1080 Ti, which always solves the whole cell.
PAPER = {64: (0.15, 0.197), 128: (0.67, 0.481), 256: (4.51, 2.393), 512: (38.03, 8.153)}


class _StepLimitReached(Exception):
    """Raised by the objective to end a run early."""


def design(n: int, symmetry: str | None, limit: int | None, device: str) -> dict[str, Any]:
    """Time a bulk design by the paper's recipe, from a start with cubic symmetry.

    It runs to its end, or for ``limit`` steps after the first, whose cold solve is not timed.
    """
    options = {"resolution": n, "symmetry": symmetry, "device": device, "progress": False}
    options["recipe"] = "paper"
    if symmetry is None:
        options["start"] = th.initial_density(min(n, 128), symmetry="reflect6")
    marks = []

    def objective(C: torch.Tensor, step: int) -> torch.Tensor:
        marks.append(time.perf_counter())
        if step == limit:
            raise _StepLimitReached
        return -th.bulk_modulus(C)

    th.optimize(**{**options, "resolution": 4, "max_iterations": 2, "start": None})  # warm-up
    start, whole = time.perf_counter(), {}
    try:
        result = th.optimize(objective, **options)
        whole = {"total": time.perf_counter() - start, "bulk": th.bulk_modulus(result.C).item()}
    except MemoryError:
        return {}
    except _StepLimitReached:
        pass
    return {"steps": len(marks), "step": (marks[-1] - marks[0]) / (len(marks) - 1), **whole}


def forward_and_backward(n: int, device: str) -> dict[str, Any]:
    field = cells.gyroid(n).to(device, torch.float32).requires_grad_()
    th.homogenize(field[:2, :2, :2])
    return {"time": seconds(lambda: th.bulk_modulus(th.homogenize(field)).backward())}


def _design_rows(options: argparse.Namespace, curves: dict[str, list]) -> Iterator[list[object]]:
    for n in (64, 128) if options.quick else PAPER:
        for symmetry in ("reflect6", None):
            limit = None if symmetry else {64: None, 128: 30, 256: 8, 512: 2}[n]
            result = in_new_process(design, n, symmetry, limit, str(options.device))
            row = [f"{n}³", symmetry or "none"]
            if "step" not in result:
                yield [*row, "does not fit", PAPER[n][0], "", "", "", ""]
                continue
            step, peak = result["step"], result["peak"] / 1e9
            curves.setdefault(symmetry or "no symmetry", []).append((n, step, peak))
            row += [step, PAPER[n][0], peak]
            if limit:
                yield [*row, f"stopped after {limit}", "", ""]
            else:
                yield [*row, result["steps"], f"{result['total']:.1f}", f"{result['bulk']:.4f}"]


def _plot(curves: dict[str, list], device: torch.device, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    here = f"{torch.get_num_threads()} CPU threads" if device.type == "cpu" else str(device)
    lines = {f"{name}, {here}": points for name, points in curves.items()}
    lines["the paper, GTX 1080 Ti (device memory only)"] = [
        (n, *values) for n, values in PAPER.items()
    ]
    for column, (axes, label) in enumerate(
        zip(figure.subplots(1, 2), ("seconds per design step", "peak memory, GB"), strict=True)
    ):
        for (name, points), style in zip(lines.items(), ("o-", "s-", "k^--"), strict=True):
            axes.loglog([p[0] for p in points], [p[column + 1] for p in points], style, label=name)
        axes.set_xticks(list(PAPER), [f"{n}³" for n in PAPER])
        axes.set_xticks([], minor=True)
        axes.set(xlabel="voxels", ylabel=label)
        axes.grid(alpha=0.3)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=110)


def run_design(options: argparse.Namespace) -> None:
    curves: dict[str, list] = {}
    header = [
        "size",
        "symmetry",
        "s per step",
        "published s per step",
        "peak GB",
        "steps",
        "whole run, s",
        "bulk modulus",
    ]
    table("Bulk designs at volume 0.3", header, _design_rows(options, curves))
    if options.plot:
        _plot(curves, options.device, options.plot)


def run_gradient(options: argparse.Namespace) -> None:
    def rows() -> Iterator[list[object]]:
        for n in (64, 128) if options.quick else (64, 128, 256):
            result = in_new_process(forward_and_backward, n, str(options.device))
            yield [f"{n}³", result["time"], result["peak"] / 1e9, round(result["peak"] / n**3)]

    table(
        "Gyroid, no symmetry, forward and backward",
        ["size", "seconds", "peak GB", "bytes per voxel"],
        rows(),
    )
