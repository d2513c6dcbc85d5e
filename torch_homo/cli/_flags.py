"""The parsers of values that several commands take, and the flags for the symmetry and device."""

from __future__ import annotations

import math
import os
import re
from argparse import ArgumentTypeError, _ActionsContainer
from pathlib import Path

import numpy as np

from .._core.voigt import VOIGT_INDEX, VOIGT_NAMES
from .._solver.symmetry import orbits
from ..scans.phases import Coefficient

#: Each symmetry by its name on the command line.
SYMMETRIES = {name or "none": name for name in orbits.SYMMETRIES}


def add_solver_flags(parser: _ActionsContainer) -> None:
    add = parser.add_argument
    text = "the cell's symmetry (default: none)"
    add("--symmetry", choices=SYMMETRIES, default="none", help=text)
    add("--device", default="cpu", help="cpu, cuda, cuda:1, ... (default: cpu)")


def sizes(text: str) -> list[int]:
    """Three positive whole numbers, from three or from one for all."""
    try:
        found = list(map(int, re.split("[,xX]", text)))
    except ValueError:
        found = []
    if len(found) not in (1, 3) or min(found) < 1:
        raise ArgumentTypeError(f"expected a size such as 64 or 64x64x32, not {text!r}")
    return found * 3 if len(found) == 1 else found


def lengths(text: str) -> tuple[float, ...]:
    """One length, or three."""
    if len(words := re.split("[,xX]", text)) not in (1, 3):
        raise ArgumentTypeError(f"expected a length such as 2.5 or 2x2x1, not {text!r}")
    return tuple(map(positive_number, words))


def numbers(text: str) -> list[float]:
    """The finite numbers between commas or spaces, or none if anything else is there."""
    try:
        found = list(map(float, re.split(r"\s*,\s*|\s+", text.strip())))
    except ValueError:
        return []
    return found if all(map(math.isfinite, found)) else []


def finite_number(text: str) -> float:
    if len(found := numbers(text)) != 1:
        raise ArgumentTypeError(f"expected a number such as 0.5, not {text!r}")
    return found[0]


def positive_number(text: str) -> float:
    if (number := finite_number(text)) <= 0:
        raise ArgumentTypeError(f"expected a positive number, not {text!r}")
    return number


def coefficient(text: str) -> Coefficient:
    """A conductivity or a coefficient of expansion: a number if it is isotropic, else a tensor."""
    if len(found := numbers(text)) not in (1, 3, 6):
        raise ValueError("expected one number, or XX,YY,ZZ, or XX,YY,ZZ,YZ,XZ,XY")
    if len(set(found[:3])) == 1 and not any(found[3:]):
        return found[0]
    return tuple(np.array([*found, 0, 0, 0])[VOIGT_INDEX].tolist())


def components(text: str) -> list[float]:
    """A strain or a stress: six numbers, or some by name, as in ``xx=0.01,xy=0.002``."""
    if len(found := numbers(text)) == 6:
        return found
    pairs = [word.replace(" ", "").partition("=") for word in text.lower().split(",")]
    named = {"".join(sorted(name)): value for name, _, value in pairs}
    if len(named) < len(pairs) or not set(named) <= set(VOIGT_NAMES):
        raise ArgumentTypeError(
            f"expected six numbers in the order {','.join(VOIGT_NAMES)}, or each of some once by "
            f"name, such as xx=0.01,xy=0.002, not {text!r}"
        )
    return [finite_number(named.get(name, "0")) for name in VOIGT_NAMES]


def check_writable(folder: Path, remedy: str) -> None:
    """Raise unless files can be written in ``folder``, once it has been made."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise ValueError(f"{existing} is not a folder that can be written; {remedy}")
