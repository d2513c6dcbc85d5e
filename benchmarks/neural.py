"""The network of ``examples/neural.py`` against the README's OC loop, from the same start."""

from __future__ import annotations

import argparse
import copy
import functools
from collections.abc import Iterator

import torch

import torch_homo as th
from examples.neural import SYMMETRY, VOLUME, solid_of, train

from .measure import seconds, table

_SOLVES = 120


def _bulk(solid: torch.Tensor) -> float:
    return th.bulk_modulus(th.homogenize(solid.double(), symmetry=SYMMETRY)).item()


def _oc(rho: torch.Tensor) -> None:
    cell = th.Homogenizer(symmetry=SYMMETRY, solver=th.Solver(accuracy=1e-2))
    optimizer = th.OC([rho], VOLUME, SYMMETRY)
    for _ in range(100):
        optimizer.zero_grad()
        th.bulk_modulus(cell(th.simp(th.sensitivity_filter(rho)))).neg().backward()
        optimizer.step()


def _rows(n: int, seed: int, device: torch.device) -> Iterator[list[object]]:
    start = th.initial_density(n, VOLUME, "random", SYMMETRY, seed, device=device)
    rho = start.clone().requires_grad_()
    time = seconds(functools.partial(_oc, rho))
    reference = _bulk(th.binarize(rho, VOLUME))
    yield [seed, "OC", f"{reference:.4f}", "", "", "", time]
    fitted = th.CoordinateNetwork(SYMMETRY, seed=seed).to(device)
    misfit = fitted.fit(start)
    for name in ("Adam", "L-BFGS"):
        network = copy.deepcopy(fitted)
        time = seconds(functools.partial(train, network, n, _SOLVES, name == "L-BFGS"))
        # Stiffness that is only an artefact of the coarse grid would vanish on the finer one.
        bulk, finer = (_bulk(solid_of(network, size)) for size in (n, 2 * n))
        share = f"{bulk / reference:.1%}"
        yield [seed, name, f"{bulk:.4f}", share, f"{finer:.4f}", f"{misfit:.3f}", time]


def run(options: argparse.Namespace) -> None:
    n, seeds = (32, 1) if options.quick else (64, 5)
    table(
        f"Bulk modulus of the binary design, {n}³, volume {VOLUME}",
        [
            "seed",
            "optimizer",
            "bulk",
            "of OC's",
            f"sampled at {2 * n}³",
            "misfit of the start",
            "seconds",
        ],
        (row for seed in range(seeds) for row in _rows(n, seed, options.device)),
    )
