"""What a cheap stopping rule costs a training loop in accuracy, and whether the solver warns."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import torch

import torch_homo as th

from .measure import table

RULES = {
    "`tol=1e-2`": {"tol": 1e-2},
    "`accuracy=1e-2`": {"solver": th.Solver(accuracy=1e-2)},
    "`accuracy=1e-3`": {"solver": th.Solver(accuracy=1e-3)},
    "default": {},
}


def _densities(seed: int, n: int) -> Iterator[torch.Tensor]:
    """A network's output, from grey to sharp and from dense to scattered; then a step later."""
    random = np.random.default_rng(seed)
    noise = torch.from_numpy(random.normal(size=(2, n, n, n))).float()
    x, change = th.density_filter(noise, random.uniform(2, 5))
    sharpness, level = 10 ** random.uniform(0.3, 1.7), random.uniform(-0.2, 1)
    for each in (x, x + 0.02 * change):
        yield torch.sigmoid(sharpness * (each / each.std() - level))


def _solved(cell: th.Homogenizer, rho: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    bulk = th.bulk_modulus(cell(th.simp(rho := rho.clone().requires_grad_())))
    return bulk.detach(), torch.autograd.grad(bulk, rho)[0]


def run(options: argparse.Namespace) -> None:
    found: dict[tuple[str, str], list[list[float]]] = {}
    for seed in range(count := 20 if options.quick else 80):
        fields = [rho.to(options.device) for rho in _densities(seed, 16 + 8 * (seed % 2))]
        tight = th.Homogenizer(solver=th.Solver(accuracy=1e-9))
        exact = [_solved(tight, rho.double()) for rho in fields]
        for name, rule in RULES.items():
            cell = th.Homogenizer(**rule)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", th.AccuracyWarning)
                for start, rho, (bulk, gradient) in zip(
                    ("cold", "warm"), fields, exact, strict=True
                ):
                    K, by_rho = _solved(cell, rho)
                    errors = abs(K / bulk - 1), (by_rho - gradient).norm() / gradient.norm()
                    cost = cell.report.iterations, cell.report.seconds
                    row = [*map(float, errors), *cost, bool(caught)]
                    found.setdefault((name, start), []).append(row)

    def rows() -> Iterator[list[object]]:
        for (name, start), listed in found.items():
            value, gradient, steps, seconds, warned = np.array(listed).T
            yield [
                name, start, np.median(steps), 1e3 * np.median(seconds), f"{value.max():.0e}",
                f"{np.median(gradient):.0e}", f"{gradient.max():.0e}", int(warned.sum()),
                f"{value[warned == 0].max():.0e}",
            ]  # fmt: skip

    header = ["rule", "start", "median steps", "median ms", "worst error of K"]
    header += ["median error of its gradient", "worst", "warned", "worst K without a warning"]
    table(f"{count} cells of 16³ and 24³", header, rows())
