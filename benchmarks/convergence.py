"""The true error that the default stopping rule leaves."""

from __future__ import annotations

import argparse
import collections
from typing import Any

import numpy as np
import torch

import torch_homo as th

from .measure import table
from .physics import COPPER, PLY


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


def _problems(random: np.random.Generator, field: torch.Tensor) -> dict[str, dict[str, Any]]:
    """The arguments of ``homogenize`` for materials that the preconditioner only approximates."""
    rubber = th.Isotropic(1, random.choice([0.47, 0.49, 0.499, 0.4999]))
    phases, filler = torch.stack([field <= 0.5, field > 0.5]), 10 ** random.uniform(0, 4)
    grains = random.integers(50, size=(4, 4, 4)).repeat(8, 0).repeat(8, 1).repeat(8, 2)
    grains = grains[tuple(map(slice, field.shape))]
    orientation = th.Orientation(quaternions=random.normal(size=(50, 4)), grains=grains)
    return {
        "porous rubber": {"scale": field, "material": rubber},
        "filled rubber": {"scale": phases, "material": [rubber, th.Isotropic(filler)]},
        "pore fluid": {"scale": phases, "material": [th.Fluid(1), th.Isotropic(filler**0.5)]},
        "grains": {
            "scale": field,
            "material": (COPPER, PLY)[random.integers(2)],
            "orientation": orientation,
        },
    }


def _error(C: torch.Tensor, tight: torch.Tensor, shears: bool = False) -> float:
    """On the diagonal; with ``shears``, also in C11 - 2 C12 + C22."""
    found, true = (
        torch.cat([each.diagonal(), (each[0, 0] - 2 * each[0, 1] + each[1, 1]).view(1)[:shears]])
        for each in (C.double(), tight)
    )
    resolved = true > 1e-6 * shears * true.max()
    return float((found / true - 1)[resolved].abs().cpu().numpy().max(initial=0))


def run_accuracy(options: argparse.Namespace) -> None:
    random, errors = np.random.default_rng(0), collections.defaultdict(list)
    for _ in range(20 if options.quick else 150):
        field = _random_cell(random).to(options.device, torch.float32)
        tight = th.homogenize(field.double(), solver=th.Solver(accuracy=1e-11))
        for dtype in (torch.float32, torch.float64):
            errors[str(dtype)].append(_error(th.homogenize(field.to(dtype)), tight))
    for _ in range(5 if options.quick else 30):
        field = _random_cell(random).to(options.device, torch.float32)
        for name, given in _problems(random, field).items():
            wide = given | {"scale": given["scale"].double(), "solver": th.Solver(accuracy=1e-6)}
            errors[name].append(_error(th.homogenize(**given), th.homogenize(**wide), shears=True))
    rows = [
        [name, len(e), *(f"{v:.1e}" for v in np.quantile(e, [0.5, 0.95, 1]))]
        for name, e in errors.items()
    ]
    header = ["cells", "number", "median", "95th percentile", "worst"]
    table("Error of the diagonal of C on random cells", header, rows)
