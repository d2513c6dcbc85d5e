"""Formats one cell's elastic constants as a table, for the command line and the report."""

from __future__ import annotations

import math

from torch import Tensor

from ..materials import Isotropic
from .anisotropy import universal_anisotropy, zener_ratio
from .bounds import hashin_shtrikman_bulk
from .moduli import bulk_modulus, engineering_constants, poisson_ratio, shear_modulus

_GROUPS = (
    ("E_x", "E_y", "E_z"),
    ("G_yz", "G_xz", "G_xy"),
    ("nu_yz", "nu_xz", "nu_xy"),
    ("nu_zy", "nu_zx", "nu_yx"),
)
_CUBIC_TOLERANCE = 1e-3


def _text(value: Tensor, form: str) -> str:
    number = value.item()
    if math.isfinite(number):
        return format(number, f"z{form}")
    return "undefined" if math.isnan(number) else "infinite"


def _is_cubic(C: Tensor) -> bool:
    """Whether C has cubic symmetry about the cell's axes, within a tolerance."""
    cycled = [1, 2, 0, 4, 5, 3]
    non_cubic = (C - C[cycled][:, cycled], C[:3, 3:], C[3:, 3:].triu(1))
    return all(part.abs().max() < _CUBIC_TOLERANCE * C.abs().max() for part in non_cubic)


def constants_table(
    C: Tensor, volume: float | None = None, material: Isotropic | None = None
) -> list[tuple[str, str]]:
    """The rows, each a name and its values as text, for one stiffness C, ``[6, 6]``.

    Given the solid fraction and the material, the bulk modulus is compared with its upper bound.
    """
    bulk, share = bulk_modulus(C), ""
    if volume and isinstance(material, Isotropic) and bulk > 0:
        bound = hashin_shtrikman_bulk(volume, material)
        share = f" ({bulk.item() / bound:.1%} of the Hashin-Shtrikman bound)"
    rows = [] if volume is None else [("volume", f"{volume:.4f}")]
    rows += [
        ("bulk modulus", _text(bulk, ".5g") + share),
        ("shear modulus", _text(shear_modulus(C), ".5g")),
        ("Poisson's ratio", _text(poisson_ratio(C), ".4f")),
    ]
    constants = engineering_constants(C)
    for names in _GROUPS:
        form = ".4f" if names[0].startswith("nu") else ".5g"
        rows.append((", ".join(names), ", ".join(_text(constants[n], form) for n in names)))
    if _is_cubic(C):
        rows.append(("Zener ratio", _text(zener_ratio(C), ".4f")))
    return [*rows, ("universal anisotropy", _text(universal_anisotropy(C), ".4f"))]
