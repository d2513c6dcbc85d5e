"""What a file's values mean. The whole file decides, so that a crop or a part cannot change it."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._distributed.ranks import ALONE, Ranks
from ..io import Volume
from ..io.volume import Array
from . import labels
from .assignment import Assignment

#: With more whole numbers than this, a file is more likely grey than labelled.
_MOST_LABELS = 32


@dataclass(frozen=True)
class Survey:
    """The least and the greatest value, and whether any other than 0 lies below the greatest."""

    low: float
    high: float
    several: bool

    @classmethod
    def of(cls, values: Array, ranks: Ranks = ALONE) -> Survey:
        ends = ranks.all_gather([float(end.reduce(values, None)) for end in (np.fmin, np.fmax)])
        low, high = float(np.fmin.reduce(ends, None)), float(np.fmax.reduce(ends, None))
        layers = values if values.flags.c_contiguous else values.T
        several = any(((each != 0) & (each < high)).any() for each in layers)
        return cls(low, high, ranks.any(several))

    @property
    def binary(self) -> bool:
        """Whether the values are 0 and one other, which is not a density between 0 and 1."""
        return (self.high == 0 or self.high >= 1) and not self.several

    @property
    def fractions(self) -> bool:
        return 0 <= self.low <= self.high <= 1

    @property
    def span(self) -> str:
        return f"from {self.low:g} to {self.high:g}"


@dataclass(frozen=True)
class Rule:
    """How each stored value becomes a label, a density, or solid and void."""

    kind: Literal["label", "density", "nonzero", "above", "below"]
    level: float = 0.0
    invert: bool = False

    def apply(self, values: Array) -> Array:
        """Voxel by voxel, so ``values`` may be any part of the file."""
        if self.kind in ("above", "below"):
            values = values >= self.level if self.kind == "above" else values < self.level
        elif self.kind == "nonzero" or (self.kind == "density" and values.dtype.kind != "f"):
            values = values != 0
        if self.invert:
            return ~values if values.dtype == bool else 1 - values
        return values


def rule_of(
    survey: Survey, level_set: bool, options: argparse.Namespace, by_label: bool, drawn: bool
) -> Rule | None:
    """None if the flags must say more. A cell that is only ``drawn`` may be cut at 0.5."""
    if options.penalty is not None:
        if level_set or not survey.fractions:
            what = "is a level set" if level_set else f"has values {survey.span}"
            raise ValueError(
                f"--penalty needs densities from 0 to 1, but {options.file} {what}; use --threshold"
            )
        return Rule("density", invert=options.invert)
    if options.threshold is not None or level_set:
        return Rule("below" if level_set else "above", options.threshold or 0.0, options.invert)
    if by_label:
        return Rule("label")
    if survey.binary:
        return Rule("nonzero", invert=options.invert)
    return Rule("above", 0.5, options.invert) if drawn and survey.fractions else None


def unclear(
    volume: Volume, survey: Survey, name: str, assigned: Assignment | None, ranks: Ranks = ALONE
) -> str:
    """What to say where no rule applies."""
    if survey.fractions:
        return (
            f"{name} is grey, with densities {survey.span}; pass --threshold 0.5 to make it solid "
            "and void, or --penalty P to give each voxel the stiffness density^P"
        )
    found = labels.count(volume.values, ranks) or ()
    remedy = assigned.remedy if assigned else "--material LABEL=E,NU"
    if len(found) == 2:
        low, high = sorted(found)
        return (
            f"{name} has the two labels {low} and {high}; pass {remedy} for each, or --threshold "
            f"{high} to make {high} solid and {low} void, and --invert too for the opposite"
        )
    cut = "--threshold T to make those of T and above solid"
    if survey.low < 0 < survey.high:
        cut += "; for a level set that is negative inside, --threshold 0 --invert"
    if 0 < len(found) <= _MOST_LABELS:
        return f"{name} has the {labels.named(found)}; pass {remedy} for each, or {cut}"
    labelled = f"; if they are the {labels.named(found)}, pass {remedy} for each" if found else ""
    return f"{name} is grey, with values {survey.span}; pass {cut}{labelled}"
