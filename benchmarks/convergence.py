"""The true error that the default stopping rule leaves."""

from __future__ import annotations

import argparse

import numpy as np
import torch

import torch_homo as th

from .measure import table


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
