"""Formats one cell's elastic constants as a table, for the command line and the report."""

from __future__ import annotations

import math
from collections.abc import Mapping

from torch import Tensor

from ..materials import Isotropic
from .anisotropy import universal_anisotropy, voigt_reuss_hill, zener_ratio
from .bounds import hashin_shtrikman_bulk
from .moduli import bulk_modulus, engineering_constants, poisson_ratio, shear_modulus

#: The title of each row, and the keys of its values in :func:`figures_of`.
_ROWS = {
    "bulk modulus": ["bulk_modulus"],
    "shear modulus": ["shear_modulus"],
    "Poisson's ratio": ["poisson_ratio"],
    **{
        names: names.split(", ")
        for names in (
            "E_x, E_y, E_z",
            "G_yz, G_xz, G_xy",
            "nu_yz, nu_xz, nu_xy",
            "nu_zy, nu_zx, nu_yx",
        )
    },
    **{f"{x}: Voigt, Reuss, Hill": [f"{x}_voigt", f"{x}_reuss", f"{x}_hill"] for x in "KGE"},
}
_CUBIC_TOLERANCE = 1e-3


def figures_of(C: Tensor) -> dict[str, Tensor]:
    """All moduli and Poisson's ratios that are shown of a stiffness, by their keys in JSON."""
    figures = {f.__name__: f(C) for f in (bulk_modulus, shear_modulus, poisson_ratio)}
    for mean, moduli in voigt_reuss_hill(C).items():
        figures |= {f"{letter}_{mean}": value for letter, value in zip("KGE", moduli, strict=True)}
    return figures | engineering_constants(C)


def figure_text(value: float, form: str, error: float | None = None) -> str:
    """A number, and its error in the same unit if that is known."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "infinite"
    if error is None:
        return format(value, f"z{form}")
    return f"{value:z{form}} +- {f'{error:.2g}' if math.isfinite(error) else 'unknown'}"


def _is_cubic(C: Tensor) -> bool:
    """Whether C has cubic symmetry about the cell's axes, within a tolerance."""
    cycled = [1, 2, 0, 4, 5, 3]
    non_cubic = (C - C[cycled][:, cycled], C[:3, 3:], C[3:, 3:].triu(1))
    return all(part.abs().max() < _CUBIC_TOLERANCE * C.abs().max() for part in non_cubic)


def constants_table(
    C: Tensor,
    volume: float | None = None,
    material: Isotropic | None = None,
    errors: Mapping[str, float] | None = None,
) -> list[tuple[str, str]]:
    """The rows, each a name and its values as text, for one stiffness C, ``[6, 6]``.

    Given the solid fraction and the material, the bulk modulus is compared with its upper bound.
    ``errors`` have the keys of :func:`figures_of`.
    """
    figures, errors = figures_of(C), errors or {}

    def text(key: str) -> str:
        form = ".4f" if key.startswith(("nu", "poisson")) else ".5g"
        return figure_text(figures[key].item(), form, errors.get(key))

    rows = {} if volume is None else {"volume": f"{volume:.4f}"}
    rows |= {title: ", ".join(map(text, keys)) for title, keys in _ROWS.items()}
    if volume and isinstance(material, Isotropic) and (bulk := figures["bulk_modulus"].item()) > 0:
        share = bulk / hashin_shtrikman_bulk(volume, material)
        rows["bulk modulus"] += f" ({share:.1%} of the Hashin-Shtrikman bound)"
    if _is_cubic(C):
        rows["Zener ratio"] = figure_text(zener_ratio(C).item(), ".4f")
    rows["universal anisotropy"] = figure_text(universal_anisotropy(C).item(), ".4f")
    return list(rows.items())
