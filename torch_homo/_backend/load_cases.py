"""The load cases that the ops know, and what a mirror does to each."""

from .._core.voigt import VOIGT_PAIRS

#: The load case that has no strain. Its load comes from outside, and is even under the mirrors.
HEATING = 6


def strain_parity(load_case: int, axis: int) -> int:
    """-1 if the load case's strain changes sign under the mirror normal to ``axis``, else 1."""
    return -1 if load_case != HEATING and VOIGT_PAIRS[load_case].count(axis) == 1 else 1


def displacement_parity(load_case: int, axis: int, component: int) -> int:
    """The same for a displacement component. An odd one is zero on the mirror plane."""
    return strain_parity(load_case, axis) * (-1 if component == axis else 1)
