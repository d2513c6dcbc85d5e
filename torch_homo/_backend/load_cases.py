"""The load cases that the ops know, and what a mirror does to each.

Cases 0 to 5 are the unit strains in Voigt order; in conduction, case 0 stands for the three unit
gradients together. The eight *applied* cases have no strain, and the caller adds their forces. They
differ in their parity: any forces are the sum of eight parts, each of which is symmetric or
antisymmetric under each of the three mirrors. ``csrc/kernels/grid.h`` has the same numbering.
"""

from .._core.voigt import VOIGT_PAIRS

UNIT_STRAINS = (0, 1, 2, 3, 4, 5)
#: The applied case with symmetric forces. Add ``1 << axis`` for each mirror that negates them.
APPLIED = 6


def strain_parity(load_case: int, axis: int) -> int:
    """-1 if the load case's strain changes sign under the mirror normal to ``axis``, else 1."""
    if load_case >= APPLIED:
        return -1 if (load_case - APPLIED) >> axis & 1 else 1
    return -1 if VOIGT_PAIRS[load_case].count(axis) == 1 else 1


def displacement_parity(load_case: int, axis: int, component: int) -> int:
    """The same for a displacement component. An odd one is zero on the mirror plane."""
    return strain_parity(load_case, axis) * (-1 if component == axis else 1)
