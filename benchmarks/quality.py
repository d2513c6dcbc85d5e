"""The quality of designs: the staged recipe beside the paper's recipe and its published results."""

from __future__ import annotations

import argparse
import functools
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

import torch_homo as th

from .measure import table
from support import cells

MODULI = {"bulk": th.bulk_modulus, "shear": th.shear_modulus}
#: The best result in the paper's table of statistics, by objective, resolution and volume.
PUBLISHED = {
    ("bulk", 64, 0.3): 0.1111,
    ("bulk", 128, 0.1): 0.0312,
    ("bulk", 128, 0.2): 0.0650,
    ("bulk", 128, 0.3): 0.1124,
    ("bulk", 256, 0.3): 0.1127,
    ("shear", 64, 0.3): 0.0653,
    ("shear", 128, 0.1): 0.0190,
    ("shear", 128, 0.2): 0.0407,
    ("shear", 128, 0.3): 0.0804,
    ("shear", 256, 0.3): 0.0741,
    ("poisson", 64, 0.2): -0.357,
    ("poisson", 128, 0.1): -0.630,
    ("poisson", 128, 0.2): -0.813,
    ("poisson", 128, 0.3): -0.547,
    ("poisson", 256, 0.2): -0.602,
}
RECIPES, SEEDS = ("staged", "paper"), range(5)

Row = list[object]


class Result:
    """One run of `optimize`, timed. It prints as the quantity that was optimized."""

    def __init__(
        self, objective: str, n: int, volume: float, recipe: str, seed: int, device: torch.device
    ) -> None:
        options = {"volume": volume, "recipe": recipe, "seed": seed, "device": device}
        start = time.perf_counter()
        with warnings.catch_warnings(category=th.DesignWarning, action="ignore"):
            self.design = th.optimize(objective, resolution=n, progress=False, **options)
        self.seconds = time.perf_counter() - start
        self.objective, self.volume = objective, volume
        self.valid = self.design.volume <= volume and th.connectivity(self.design.solid).connected

    def __str__(self) -> str:
        return self._describe(self.design.C) + ("" if self.valid else ", in pieces")

    def modulus(self) -> float:
        return MODULI[self.objective](self.design.C.double()).item()

    def columns(self) -> list[str]:
        """The result, with a modulus's share of its Hashin-Shtrikman bound, and the seconds."""
        text = str(self)
        if self.objective in MODULI:
            bound = getattr(th.hashin_shtrikman_bounds(self.volume), self.objective)
            text += f" ({self.modulus() / bound:.1%})"
        return [text, f"{self.seconds:.0f}"]

    def checks(self) -> list[str]:
        """The design's own check of its smooth surface, and what its STL has in truth."""
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", th.AccuracyWarning)
            th.save_mesh(path := Path(folder, "design.stl"), self.design.solid, smooth=True)
            found = th.homogenize_shape(
                path, symmetry="reflect6", max_resolution=512, device=self.design.C.device
            )
        error = f"{found.error:.1%}" if found.error < 1 else "not converged"
        return [self._describe(self.design.smooth_C), f"{self._describe(found.C)} ({error})"]

    def _describe(self, C: torch.Tensor) -> str:
        C = C.double()
        if self.objective in MODULI:
            return f"{MODULI[self.objective](C):.4f}"
        return f"{th.poisson_ratio(C):.3f}, E = {th.young_modulus(C, [1, 0, 0]):.4f}"


#: Several tables show the runs of seed 0 at 64³, so each run is made only once.
_result = functools.cache(Result)


def _best_plates(objective: str, n: int, volume: float, device: torch.device) -> float:
    """The highest modulus among the plate starts, binarized without any optimization."""
    solids = (cells.binary_start(kind, n, volume, device=device) for kind in cells.PLATES)
    stiffnesses = (th.homogenize(solid, symmetry="reflect6").double() for solid in solids)
    return max(MODULI[objective](C).item() for C in stiffnesses)


def _design_rows(problems: list[tuple[str, int, float]], device: torch.device) -> Iterator[Row]:
    for problem in problems:
        objective, n, volume = problem
        staged, paper = (_result(*problem, recipe, 0, device) for recipe in RECIPES)
        if objective in MODULI:
            plates = _best_plates(*problem, device)
            first = [f"{objective}, {n}³, {volume}", f"{PUBLISHED[problem]:.4f}", f"{plates:.4f}"]
        else:
            first = [f"{n}³, {volume}", f"{PUBLISHED[problem]:.3f}"]
        yield [*first, *staged.columns(), staged.design.origin, *staged.checks(), *paper.columns()]


def _modulus_seed_rows(device: torch.device) -> Iterator[Row]:
    for objective in MODULI:
        for recipe in RECIPES:
            results = [_result(objective, 64, 0.3, recipe, seed, device) for seed in SEEDS]
            lowest, highest = (pick(results, key=Result.modulus) for pick in (min, max))
            yield [objective, recipe, lowest, highest, f"{max(r.seconds for r in results):.0f}"]


def run(options: argparse.Namespace) -> None:
    device = options.device
    th.optimize(resolution=4, max_iterations=2, volume=1, device=device, progress=False)  # warm-up
    problems = [problem for problem in PUBLISHED if problem[1] == 64 or not options.quick]
    columns = [
        "staged recipe",
        "s",
        "winning start",
        "`smooth_C`",
        "its STL",
        "paper's recipe",
        "s",
    ]
    table(
        "Bulk and shear modulus",
        ["objective, size, volume", "published", "best plates", *columns],
        _design_rows([problem for problem in problems if problem[0] in MODULI], device),
    )
    table(
        "Bulk and shear modulus over five seeds, 64³, volume 0.3",
        ["objective", "recipe", "lowest", "highest", "longest run, s"],
        _modulus_seed_rows(device),
    )
    table(
        "Poisson's ratio",
        ["size, volume", "published", *columns],
        _design_rows([problem for problem in problems if problem[0] == "poisson"], device),
    )
    table(
        "Poisson's ratio by seed, 64³, volume 0.2",
        ["seed", "staged recipe", "paper's recipe"],
        (
            [seed, *(_result("poisson", 64, 0.2, recipe, seed, device) for recipe in RECIPES)]
            for seed in SEEDS
        ),
    )
