"""How good the designs are: the default recipe beside the paper's, and the targets."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch

import torch_homo as th

from .measure import table

MEASURES = {"bulk": th.bulk_modulus, "shear": th.shear_modulus, "poisson": th.poisson_ratio}
#: Objective, resolution and volume: the target, which is the paper's best result or better.
TARGETS = {
    ("bulk", 64, 0.3): 0.1135,
    ("bulk", 128, 0.1): 0.0320,
    ("bulk", 128, 0.2): 0.0700,
    ("bulk", 128, 0.3): 0.1145,
    ("bulk", 256, 0.3): 0.1150,
    ("shear", 64, 0.3): 0.0653,
    ("shear", 128, 0.1): 0.0190,
    ("shear", 128, 0.2): 0.0407,
    ("shear", 128, 0.3): 0.0804,
    ("shear", 256, 0.3): 0.0741,
    ("poisson", 64, 0.2): -0.50,
    ("poisson", 128, 0.1): -0.630,
    ("poisson", 128, 0.2): -0.813,
    ("poisson", 128, 0.3): -0.547,
    ("poisson", 256, 0.2): -0.602,
}


class Result:
    """One design, measured."""

    def __init__(self, objective: str, n: int, volume: float, **options: Any) -> None:
        start = time.perf_counter()
        with warnings.catch_warnings(category=th.DesignWarning, action="ignore"):
            self.design = th.optimize(
                objective, resolution=n, volume=volume, progress=False, **options
            )
        self.seconds = time.perf_counter() - start
        self.objective, self.volume = objective, volume
        self.value = MEASURES[objective](self.design.C.double()).item()
        self.sound = self.design.volume <= volume and th.connectivity(self.design.solid).connected

    def meets(self, target: float) -> bool:
        return self.sound and (self.value - target) * target >= 0

    def __str__(self) -> str:
        return _figure(self.objective, self.value) + ("" if self.sound else ", in pieces")

    def beside(self) -> str:
        """The share of the Hashin-Shtrikman bound, or Young's modulus."""
        if self.objective == "poisson":
            return f"E = {th.young_modulus(self.design.C, [1, 0, 0]).item():.4f}"
        return (
            f"{self.value / getattr(th.hashin_shtrikman_bounds(self.volume), self.objective):.1%}"
        )

    def remeshed(self) -> str:
        """The same solid with eight elements a voxel."""
        solid = self.design.solid
        for dim in range(3):
            solid = solid.repeat_interleave(2, dim)
        C = th.homogenize(solid, symmetry="reflect6")
        return _figure(self.objective, MEASURES[self.objective](C.double()).item())


def _figure(objective: str, value: float) -> str:
    return f"{value:.3f}" if objective == "poisson" else f"{value:.4f}"


def _target_rows(options: argparse.Namespace, seen: dict[str, Result]) -> Iterator[list[object]]:
    for (objective, n, volume), target in TARGETS.items():
        if options.quick and n > 64:
            continue
        ours = Result(objective, n, volume, device=options.device)
        papers = Result(objective, n, volume, device=options.device, recipe="paper")
        if n == 64:
            seen[objective] = ours
        yield [
            f"{objective}, {n}³, {volume}",
            _figure(objective, target),
            f"{ours}{'' if ours.meets(target) else ' (missed)'}",
            ours.beside(),
            f"{ours.seconds:.0f}",
            ours.design.origin,
            ours.remeshed() if n <= 128 else "",
            str(papers),
            papers.beside(),
            f"{papers.seconds:.0f}",
        ]


def _seed_rows(seen: dict[str, Result], device: torch.device) -> Iterator[list[object]]:
    for objective, first in seen.items():
        for recipe in ("staged", "paper"):
            results = [
                first
                if (recipe, seed) == ("staged", 0)
                else Result(objective, 64, first.volume, seed=seed, recipe=recipe, device=device)
                for seed in range(5)
            ]
            values = [result.value for result in results]
            yield [
                objective,
                recipe,
                *(_figure(objective, pick(values)) for pick in (min, max)),
                sum(result.meets(TARGETS[objective, 64, first.volume]) for result in results),
                f"{max(result.seconds for result in results):.0f}",
            ]


def run(options: argparse.Namespace) -> None:
    th.optimize(resolution=4, max_iterations=2, volume=1, device=options.device, progress=False)
    seen: dict[str, Result] = {}
    header = ["problem", "target", "default", "bound or E", "s", "start", "remeshed"]
    header += ["paper's recipe", "bound or E", "s"]
    table("Designs", header, _target_rows(options, seen))
    header = ["objective", "recipe", "least", "most", "seeds that meet the target", "longest, s"]
    table("Five seeds at 64³", header, _seed_rows(seen, options.device))
