"""Elastic properties from a stiffness matrix C.

The functions of C take ``[..., 6, 6]`` in Voigt order, and are differentiable.
"""

from .anisotropy import universal_anisotropy, voigt_reuss_hill, zener_ratio
from .bounds import Moduli, hashin_shtrikman_bounds, hashin_shtrikman_bulk, voigt_bounds
from .forms import convert_stiffness
from .moduli import bulk_modulus, engineering_constants, poisson_ratio, shear_modulus, young_modulus

__all__ = [
    "Moduli",
    "bulk_modulus",
    "convert_stiffness",
    "engineering_constants",
    "hashin_shtrikman_bounds",
    "hashin_shtrikman_bulk",
    "poisson_ratio",
    "shear_modulus",
    "universal_anisotropy",
    "voigt_bounds",
    "voigt_reuss_hill",
    "young_modulus",
    "zener_ratio",
]
