"""The paper's multigrid scheme against the default one, at each precision, on one design run."""

from __future__ import annotations

import argparse
import dataclasses
import statistics
from collections.abc import Iterator

import torch

import torch_homo as th
from torch_homo._solver.plan import Plan
from torch_homo._solver.symmetry.gradient import by_fields
from torch_homo._solver.symmetry.reduction import Reduction

from .measure import table
from support import cells

SCHEMES = (
    ("default", "FP32", torch.float32, th.Solver()),
    ("default", "FP64", torch.float64, th.Solver()),
    ("paper", "FP32/FP16", torch.float32, th.Solver.paper()),
    ("paper", "FP32", torch.float32, th.Solver.paper(stencil_dtype=None)),
    ("paper", "FP64/FP32", torch.float64, th.Solver.paper(stencil_dtype=torch.float32)),
    ("paper", "FP64", torch.float64, th.Solver.paper(stencil_dtype=None)),
    ("paper with CG", "FP32/FP16", torch.float32, th.Solver.paper(plain_cycles=0)),
)


def _least_residual(scale: torch.Tensor, solver: th.Solver) -> float:
    """The smallest residual, as a power of ten, that a solve reaches without moving to float64."""
    solver = dataclasses.replace(solver, promote=False, max_iterations=200)
    cell = th.Homogenizer(symmetry="reflect6", solver=solver)
    for exponent in range(3, 18):
        cell.tol = 10.0**-exponent
        try:
            cell(scale)
        except th.ConvergenceError:
            break
    return 10.0 ** (1 - exponent)


def _scheme_rows(n: int, device: torch.device) -> Iterator[list[object]]:
    reduction = Reduction("reflect6", (n,) * 3, whole=False)
    for scheme, precision, dtype, solver in SCHEMES:
        design = th.optimize(
            resolution=n,
            volume=0.2,
            recipe="paper",
            solver=solver,
            dtype=dtype,
            device=device,
            progress=False,
        )
        times = [step.seconds for step in design.steps]
        yield [
            scheme,
            precision,
            f"{_least_residual(th.simp(design.density), solver):.0e}",
            Plan(reduction, 1, dtype, device, solver, "none").device_bytes / 1e6,
            f"{statistics.mean(step.cg_steps for step in design.steps):.2f}",
            statistics.mean(times),
            sum(times),
            f"{th.bulk_modulus(design.C):.4f}",
        ]


def _half_copy_rows(sizes: tuple[int, ...]) -> Iterator[list[object]]:
    """The errors of C and of the sensitivities when computed from float16 displacements."""
    for n in sizes:
        for name, solid in (
            ("P sheet", th.binarize(th.initial_density(n, 0.3, "P", "reflect6"), 0.3)),
            ("strut grid", cells.strut_grid(n)),
        ):
            field = solid.float().requires_grad_()
            C = th.homogenize(field, symmetry="reflect6")
            inverse_diagonal, u = (saved[None] for saved in C.grad_fn.saved_tensors[-2:])
            reduction = Reduction("reflect6", (n,) * 3, whole=False)
            plan = Plan(reduction, 1, field.dtype, field.device, th.Solver(), "none")
            copies = [plan.displacements(v) for v in (u, u.half().float())]
            scale = field.detach()[None, : n // 2, : n // 2, : n // 2].contiguous()
            exact, rounded = (reduction.effective(v.energies(scale))[0].diagonal() for v in copies)
            weights = torch.eye(6).double()[None].numpy()
            first, second = (by_fields(reduction, v, inverse_diagonal, weights) for v in copies)
            change = (second - first).norm() / first.norm()
            yield [f"{name}, {n}³", f"{abs(rounded / exact - 1).max():.0e}", f"{change:.0e}"]


def run(options: argparse.Namespace) -> None:
    n = 32 if options.quick else 64
    header = [
        "scheme",
        "precision",
        "smallest residual",
        "solver MB",
        "cycles per step",
        "s per step",
        "whole run, s",
        "bulk modulus",
    ]
    table(f"Bulk design, {n}³, volume 0.2, `reflect6`", header, _scheme_rows(n, options.device))
    rows = _half_copy_rows((128,) if options.quick else (128, 256))
    table(
        "Float16 copies of the displacements", ["cell", "error of C", "error of the gradient"], rows
    )
