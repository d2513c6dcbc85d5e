"""The flags that give materials and the physics, and the values that they take."""

from __future__ import annotations

import argparse
import functools
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.voigt import VOIGT_INDEX
from ..io.matrix import load_matrix
from ..materials import Anisotropic, Isotropic, Material, conductivity_constants
from . import labels
from .options import finite_number
from .phases import NEEDS, Coefficient

#: How messages spell each flag's value.
FORMS = {"material": "E,NU", "conductivity": "K", "expansion": "ALPHA"}
_COMPONENTS = ("xx", "yy", "zz", "yz", "xz", "xy")


class Given(NamedTuple):
    """One use of a flag. Without labels it describes the one solid; a value of None is void."""

    labels: tuple[range, ...] | None
    value: Any


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "materials and physics",
        "LABELS is such as 87, 1,3 or 1-200; repeat a flag for other labels. Without LABELS= a "
        "value is that of the one solid. By default labels have the materials of a raw file's .nf.",
    ).add_argument
    add(
        "--physics",
        action="append",
        choices=list(NEEDS),
        help="what to compute; may be repeated (default: what the flags below describe, or else "
        "the sidecar's analysis, or else elasticity)",
    )
    add(
        "--young",
        "-E",
        type=float,
        metavar="E",
        help="the one solid's Young's modulus, whose unit C has (default: 1)",
    )
    add("--poisson", type=float, metavar="NU", help="its Poisson's ratio (default: 0.3)")
    tensor = "a number, XX,YY,ZZ or XX,YY,ZZ,YZ,XZ,XY"
    for name, parse, text in (
        ("material", _material, "E,NU, or void, or a file with a 6 x 6 stiffness"),
        ("conductivity", _conductivity, f"{tensor}; 0 insulates (default for one solid: 1)"),
        ("expansion", coefficient, f"the coefficient of thermal expansion: {tensor}"),
    ):
        add(
            f"--{name}",
            action="append",
            type=functools.partial(_given, parse),
            metavar=f"[LABELS=]{FORMS[name]}",
            help=text,
        )
    add("--materials-from", metavar="FILE.nf", help="take the labels' materials from this sidecar")


def strain(text: str) -> tuple[float, ...]:
    """Six numbers, or some by name, as in ``xx=0.01,xy=0.002``."""
    if "=" not in text and len(numbers := _numbers(text)) == 6:
        return numbers
    pairs = [word.replace(" ", "").partition("=") for word in text.lower().split(",")]
    named = {"".join(sorted(name)): value for name, _, value in pairs}
    if len(named) < len(pairs) or not set(named) <= set(_COMPONENTS):
        raise argparse.ArgumentTypeError(
            f"expected six numbers in the order {','.join(_COMPONENTS)}, or each of some once by "
            f"name, such as xx=0.01,xy=0.002, not {text!r}"
        )
    return tuple(finite_number(named.get(name, "0")) for name in _COMPONENTS)


def from_sidecar(name: str, numbers: tuple[float, ...]) -> Material | Coefficient | None:
    """The value of the flag ``name`` that a sidecar's line stands for."""
    return _isotropic(*numbers) if name == "material" else _conductor(numbers[0])


def _given(parse: Callable[[str], Any], text: str) -> Given:
    try:
        ranges, value = labels.split(text)
        return Given(ranges, None if value.strip().lower() == "void" else parse(value))
    except (ValueError, OSError) as error:
        raise argparse.ArgumentTypeError(f"in {text!r}, {error}") from None


def _numbers(text: str) -> tuple[float, ...]:
    """Those between the commas, or none if anything else is there."""
    try:
        return tuple(map(finite_number, re.split(r"\s*,\s*|\s+", text.strip())))
    except argparse.ArgumentTypeError:
        return ()


def _material(text: str) -> Material | None:
    if len(numbers := _numbers(text)) == 2:
        return _isotropic(*numbers)
    if not os.path.isfile(path := os.path.expanduser(text)):  # a shell leaves the ~ after an =
        raise ValueError(
            "expected E,NU as in 1=210,0.3, or void as in 0=void, or a matrix's file that exists"
        )
    C = load_matrix(path)
    return Anisotropic((C + C.T) / 2)


def _isotropic(young: float, poisson: float) -> Isotropic | None:
    return None if young == 0 else Isotropic(young, poisson)


def coefficient(text: str) -> Coefficient:
    numbers = _numbers(text)
    if len(numbers) not in (1, 3, 6):
        raise ValueError("expected one number, or XX,YY,ZZ, or XX,YY,ZZ,YZ,XZ,XY")
    if len(set(numbers[:3])) == 1 and not any(numbers[3:]):
        return numbers[0]
    return tuple(map(tuple, np.array([*numbers, 0, 0, 0])[VOIGT_INDEX].tolist()))


def _conductivity(text: str) -> Coefficient | None:
    return _conductor(coefficient(text))


def _conductor(value: Coefficient) -> Coefficient | None:
    conductivity_constants([value])
    return value or None
